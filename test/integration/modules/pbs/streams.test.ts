import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { makeBid, makeBlock, newKey, PARENT_HASH, PROPOSER } from '../../../support/builder-messages.js'
import { startPbs, startRelay } from '../../../support/relays.js'

const block = makeBlock()
const STREAM = { get_header: 'stream', headers: { 'X-Api-Key': 'key' } }

async function streaming(onStream) {
  const relay = await startRelay()
  const frame = (value, { signer, fork = 6 } = {}) =>
    Buffer.concat([Buffer.of(1, fork), ssz.fulu.SignedBuilderBid.serialize(makeBid(block, relay.key, value, signer))])
  new WebSocketServer({ server: relay.server }).on('connection', (stream, request) =>
    onStream(
      stream.on('error', () => {}),
      frame,
      request,
    ),
  )
  return relay
}

test("a stream's latest good bid counts, and frames that are not good are passed over", async () => {
  const handshakes = []
  const relay = await streaming((stream, frame, request) => {
    handshakes.push(request)
    for (const each of [
      frame(9n),
      frame(4n),
      frame(7n, { signer: newKey() }),
      frame(8n, { fork: 5 }),
      'text',
      Buffer.of(2),
    ]) {
      stream.send(each)
    }
    stream.close()
  })
  const pbs = await startPbs({ relay: [relay, STREAM] })
  expect(await pbs.best()).toBe(4n)
  await pbs.outcomes()
  expect((await pbs.record()).auctions[0].bids.map(({ outcome }) => outcome)).toEqual([
    'superseded',
    'won',
    'signature',
    'fork',
  ])
  const [handshake] = handshakes
  expect(handshake.url).toBe(`/eth/v1/builder/header_stream/100/${PARENT_HASH}/${PROPOSER}`)
  expect(handshake.headers).toMatchObject({ 'x-api-key': 'key', host: relay.host, 'x-timeout-ms': expect.any(String) })
  expect(relay.seen.header).toEqual([])
})

test('a stream that stays open ends at the deadline, and a flooding or oversized one costs no other bid', async () => {
  const open = await streaming((stream, frame) => stream.send(frame(5n)))
  const flood = await streaming((stream, frame) => {
    const forged = frame(99n, { signer: newKey() })
    for (let sent = 0; sent < 10_000; sent++) stream.send(forged)
  })
  const huge = await streaming((stream) => stream.send(Buffer.alloc(6 * 2 ** 20, 1)))
  const pbs = await startPbs(
    { open: [open, STREAM], flood: [flood, STREAM], huge: [huge, STREAM] },
    { timeout_get_header_ms: 3000 },
  )
  expect(await pbs.best()).toBe(5n)
  expect(await pbs.outcomes()).toEqual({ open: 'won', flood: 'signature', huge: 'no-bid' })
})

test.each([
  ['is refused', (socket) => socket.end('HTTP/1.1 401 Unauthorized\r\n\r\n')],
  ['hangs', () => {}],
])('a relay whose handshake %s is asked over HTTP', async (_, onUpgrade) => {
  const relay = (await startRelay()).offer(block, 3n)
  relay.server.on('upgrade', (_, socket) => onUpgrade(socket.on('error', () => {})))
  expect(await (await startPbs({ relay: [relay, STREAM] }, { timeout_get_header_ms: 4000 })).best()).toBe(3n)
})
