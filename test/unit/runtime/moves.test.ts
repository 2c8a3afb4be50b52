// Each end of a move by itself, against a peer that checks nothing, as one of version 0.1.0 may not.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { Link } from '../../../runtime/fleet/link.js'
import { Moves } from '../../../runtime/fleet/moves.js'
import { PeerTrust } from '../../../runtime/fleet/peer-trust.js'
import { MemoryVolume, openStores } from '../../support/volumes.js'

const PEER = { id: '0x02', workloadId: '0xb2' }

async function linkedPair(ownStoreKey, peerStoreKey) {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const far = connect(server.address().port, '127.0.0.1')
  const [near] = await once(server, 'connection')
  server.close()
  onTestFinished(() => void far.destroy())
  const attestation = { workloadId: PEER.workloadId, manifest: { storeKey: peerStoreKey } }
  const link = new Link({ socket: near, id: PEER.id, attestation }, expect.unreachable)
  const peer = new Link({ socket: far }, expect.unreachable)

  const stores = await openStores(new MemoryVolume())
  const module = { plan: { name: 'm' }, inputs: { secrets: () => [] }, hold: async () => {}, release() {} }
  const own = { workloadId: '0xa1', upgradeFrom: [PEER.workloadId], storeKey: ownStoreKey }
  const moves = new Moves({
    id: '0x01',
    settings: { protectedKeys: { m: { secrets: [], prefixes: ['key/'] } } },
    trust: new PeerTrust(own, { approved: [PEER.workloadId] }),
    supervisor: { find: () => module },
    stores,
  })
  moves.attach(link)
  return { moves, link, peer, store: stores.of('m') }
}

const outcomeOf = (moving) =>
  moving.then(
    () => 'moved',
    ({ code }) => code,
  )
const CASES = [
  ['enclave', 'operator', 'MOVE_REFUSED'],
  ['operator', 'enclave', 'MOVE_REFUSED'],
  ['enclave', 'enclave', 'moved'],
  ['operator', 'operator', 'moved'],
]

test.each(CASES)(
  'a destination with store.key %s, offered keys by one with %s, says: %s',
  async (own, other, outcome) => {
    const { peer, store } = await linkedPair(own, other)
    const part = peer.call('movePart', { move: 'one', entries: [['key/1', Buffer.of(1)]] })
    const end = peer.call('moveEnd', { move: 'one', module: 'm', secrets: [] })
    expect(await Promise.all([part, end].map(outcomeOf))).toEqual([outcome, outcome])
    expect(store.has('key/1')).toBe(outcome === 'moved')
  },
)

test.each(CASES)(
  'a source with store.key %s, told to send keys to one with %s, says: %s',
  async (own, other, outcome) => {
    const { moves, link, peer, store } = await linkedPair(own, other)
    await store.write([{ key: 'key/1', value: Buffer.of(1) }])
    const received = []
    peer.serve('movePart', ({ entries }) => void received.push(...entries))
    peer.serve('moveEnd', () => {})
    expect(await outcomeOf(moves.order('m', PEER.id, [link]))).toBe(outcome)
    expect([received.length, store.has('key/1')]).toEqual(outcome === 'moved' ? [1, false] : [0, true])
  },
)
