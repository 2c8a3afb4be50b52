import { inspectManifest } from 'redoubt'
import { expect, test } from 'vitest'
import { CHAIN, makeBlock, PROPOSER } from '../../../support/builder-messages.js'
import { boot, failureOf, manifestOf } from '../../../support/enclaves.js'
import { pbsClient, pbsEntry, startRelay } from '../../../support/relays.js'

const url = `https://${PROPOSER}@relay.invalid`
const inspect = (settings, relay = {}) =>
  inspectManifest(manifestOf({ pbs: pbsEntry({ one: [{ url }, relay] }, settings) }))
const mux = (id, rest) => ({ id, relays: [{ url }], ...rest })

test('the module may reach exactly the relays and nodes that its settings use', async () => {
  const { modules } = await inspect({
    beacon_url: { secret: 'beacon' },
    rpc_url: 'http://unused.invalid',
    mux: [{ id: 'own', loader: { url: 'http://keys.invalid/all' }, relays: [{ url: `http://${PROPOSER}@[::1]:9` }] }],
  })
  expect(modules[0].grants).toMatchObject({
    connect: ['[::1]:9', 'keys.invalid:80', 'relay.invalid:443', { secret: 'beacon' }],
    secrets: ['beacon'],
    calls: [],
  })
})

test.each([
  [{ min_bid: 1 }, {}, 'min_bid_eth'],
  [{ min_bid_eth: '50000000000000000' }, {}, 'ETH, not wei'],
  [{ min_bid_eth: -1 }, {}, 'ETH, not wei'],
  [{ relays: [] }, {}, 'needs at least one relay'],
  [{ chain: 'goerli' }, {}, 'must be one of mainnet'],
  [{ chain: { ...CHAIN, fulu_fork_slot: 1 } }, {}, "fulu_fork_slot is before an earlier fork's"],
  [{ chain: { ...CHAIN, slot_time: 2 } }, {}, 'slot_time_secs'],
  [{ extra_validation_enabled: true }, {}, 'needs rpc_url'],
  [{ mux: [mux('a')] }, {}, 'needs validator_pubkeys or a loader'],
  [{ mux: [mux('a', { loader: { registry: 'lido', node_operator_id: 1 } })] }, {}, 'needs rpc_url'],
  [{ mux: ['a', 'b'].map((id) => mux(id, { validator_pubkeys: [PROPOSER] })) }, {}, 'which "a" has too'],
  [{ mux: [mux('a', { loader: './missing.json' })] }, {}, 'missing.json'],
  [{}, { url: 'https://relay.invalid' }, "lacks the relay's public key"],
  [{}, { headers: { 'Content-Length': '1' } }, 'is not a header that can be set'],
  [{}, { headers: { 'X-Key': 'a\r\nb' } }, 'printable ASCII'],
  [{}, { attestation: {} }, 'is not pinned'],
  [{}, { url: url.replace('https', 'http'), attestation: { workload_ids: ['11'.repeat(32)] } }, 'needs an https URL'],
])('the settings %j and relay %j are refused before anything runs', async (settings, relay, message) => {
  expect(await failureOf(inspect(settings, relay))).toMatchObject({
    code: 'MANIFEST_INVALID',
    message: expect.stringContaining(message),
  })
})

test("a relay's URL and API key can come after attestation, and stay out of the logs", async () => {
  const relay = (await startRelay()).offer(makeBlock(), 3n)
  const entry = { url: { parameter: 'relay' }, headers: { 'X-Api-Key': { secret: 'key' } } }
  const enclave = await boot(manifestOf({ pbs: pbsEntry({ relay: [relay, entry] }) }))
  expect((await enclave.provision({ 'pbs.relay': relay.url, 'pbs.key': 'a-private-token' })).ok).toBe(true)
  expect(await pbsClient(enclave.endpoints['pbs.api']).best()).toBe(3n)
  expect(relay.seen.header[0].headers['x-api-key']).toBe('a-private-token')
  await enclave.provision({ 'pbs.relay': relay.url, 'pbs.key': 'another-token' })
  await pbsClient(enclave.endpoints['pbs.api']).best()
  expect([relay.seen.header[1].headers['x-api-key'], enclave.starts('pbs').length]).toEqual(['another-token', 1])
  expect(JSON.stringify(enclave.logs)).not.toContain('a-private-token')
})
