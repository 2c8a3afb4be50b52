import { writeFileSync } from 'node:fs'
import { createServer as createTlsServer } from 'node:https'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { simulatedWorkloadId } from '../../../../attestation/simulator/tdx-simulator.js'
import { makeBlock } from '../../../support/builder-messages.js'
import { selfSigned } from '../../../support/certificates.js'
import { collateralService } from '../../../support/collateral-service.js'
import { folderWith } from '../../../support/folders.js'
import { startPbs } from '../../../support/pbs-enclave.js'
import { SSZ, startRelay } from '../../../support/relays.js'
import { LOG, simulated } from '../../../unit/attestation/fixtures.js'
import { serve } from '../../../unit/attestation/loopback.js'

async function overTls(value, identity) {
  const relay = await startRelay({ create: (handler) => createTlsServer(identity, handler) })
  return Object.assign(relay.offer(makeBlock(), value), { url: relay.url.replace('http', 'https') })
}

test('an https relay must have a certificate for its name, from a public root or from its own ca', async () => {
  const own = selfSigned()
  const misnamed = selfSigned('relay.example')
  const folder = folderWith({ 'own.pem': own.cert, 'misnamed.pem': misnamed.cert })
  const pbs = await startPbs({
    unknown: await overTls(9n, own),
    misnamed: [await overTls(8n, misnamed), { ca: join(folder, 'misnamed.pem') }],
    trusted: [await overTls(1n, own), { ca: join(folder, 'own.pem') }],
  })
  expect(await pbs.best()).toBe(1n)
  await pbs.outcomes()
  expect((await pbs.record()).auctions[0].bids.map(({ detail }) => detail)).toEqual([
    expect.stringMatching(/self.signed/),
    expect.stringContaining('does not match'),
    undefined,
  ])
})

test('a relay that must attest gets no request until it proves the pinned workload', async () => {
  const { attester, trust, platform } = await simulated()
  const root = join(folderWith(), 'root.pem')
  writeFileSync(root, trust.trustRoot)
  const inEnclave = async (value) => {
    const relay = (await startRelay()).offer(makeBlock(), value)
    const { port } = await serve({ attester, onConnection: (socket) => relay.server.emit('connection', socket) })
    return Object.assign(relay, { url: `https://${relay.pubkey}@127.0.0.1:${port}` })
  }
  const pccs = await collateralService(platform.endorsements().collateral)
  const pinned = { workload_ids: [simulatedWorkloadId(LOG)], trust_root: root }
  const relays = {
    'other workload': [await inEnclave(9n), { attestation: { ...pinned, workload_ids: ['11'.repeat(32)] } }],
    'other listener': [await inEnclave(8n), { attestation: { ...pinned, listener: 'relay.api' } }],
    simulated: [await inEnclave(7n), { attestation: { workload_ids: pinned.workload_ids, offline: true } }],
    'plain TLS': [await overTls(6n, selfSigned()), { attestation: pinned }],
    pinned: [await inEnclave(1n), { attestation: { ...pinned, pccs: pccs.url } }],
  }
  const pbs = await startPbs(relays)
  expect(await pbs.best()).toBe(1n)
  expect(Object.values(await pbs.outcomes())).toEqual([...Array(4).fill('unattested'), 'won'])
  expect((await pbs.register(Buffer.alloc(180), SSZ)).status).toBe(200)
  expect((await pbs.submit(relays.pinned[0].block)).status).toBe(200)
  const wasAsked = Object.values(relays).map(([{ seen }]) => Object.values(seen).flat().length > 0)
  expect(wasAsked).toEqual([false, false, false, false, true])
  expect(pccs.requests).not.toEqual([])
})
