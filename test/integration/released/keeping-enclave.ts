// The enclave whose state folder is kept: every built-in module that has a store, and a built module.
import { setTimeout as sleep } from 'node:timers/promises'
import { createAttestedFetch } from 'redoubt/attestation'
import { connectGateway } from 'redoubt/commitments'
import { keccak256, toHex } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { expect } from 'vitest'
import { manifestOf, open, puppet } from '../../support/enclaves.js'
import { signerApi } from '../../support/signer-api.js'

const LOOPBACK = '127.0.0.1:0'
const SIGNING = ['keys', 'sign', 'signProxy', 'generateProxy', 'signDelegation', 'record', 'evidence']
const SEARCHER = privateKeyToAccount(`0x${'05'.repeat(32)}`)
const SECRETS = { admin: 'a-secret-of-the-admin', revoked: 'a-secret-to-revoke', renewed: 'a-secret-to-replace' }

/** Waits for a state. `eventually` cannot, where a release is being recorded, as it works only inside a test. */
export async function until(holds) {
  const deadline = Date.now() + 60_000
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`This never came true: ${holds}`)
    await sleep(50)
  }
}

export const notesEntry = (source) => ({ source, store: true, listen: { api: { address: LOOPBACK } } })

function modulesOf({ chain, urls, standIn, built }) {
  const fabric = { chain, listen: LOOPBACK, beacon_url: urls.beacon, relays: [{ url: urls.relay }], poll_ms: 200 }
  const signer = {
    chain,
    listen: LOOPBACK,
    admin: true,
    generate_keys: 1,
    import_keys: true,
    delegation_keys: 'all',
    callers: { caller: { rising_nonce: true } },
    clients: { revoked: { legacy_route: true }, renewed: { legacy_route: true } },
  }
  const builder = {
    chain,
    listen: LOOPBACK,
    tls: 'none',
    node_url: urls.rpc,
    beacon_url: standIn.url,
    relays: [{ url: standIn.url }],
    flashtestation: false,
    store_orders: true,
  }
  return {
    signer: { use: 'signer', config: signer },
    delegator: { use: 'delegator', config: { ...fabric, gateway: { module: 'gateway' }, lookahead_slots: 8 } },
    gateway: { use: 'gateway', config: { ...fabric, node_url: urls.rpc } },
    builder: { use: 'builder', config: builder },
    pbs: { use: 'pbs', config: { chain, listen: LOOPBACK, relays: [standIn.relay], timeout_get_header_ms: 20_000 } },
    archive: { use: 'archive', config: { sources: ['pbs'], clickhouse_url: standIn.url, flush_ms: 50 } },
    notes: { ...notesEntry(built), config: { greeting: 'hello' }, secrets: ['word'], calls: ['signer.pubkeys'] },
    caller: puppet({ calls: SIGNING.map((service) => `signer.${service}`) }),
  }
}

/** Runs on the folder `state`, and resolves once every module is running. The caller closes it. */
export async function openKeepingEnclave({ state, keystores, ...surroundings }) {
  const enclave = await open(manifestOf(modulesOf(surroundings), { store: { key: 'operator' } }), { state })
  const { endpoints, checks } = enclave
  const provide = async (values) => {
    const { results } = await enclave.provision(values)
    expect(results.filter(({ error }) => error)).toEqual([])
  }
  try {
    await provide({ 'store-key': '5a'.repeat(32) })
    await provide({
      'signer.keystores': keystores,
      'signer.jwts': `revoked=${SECRETS.revoked},renewed=${SECRETS.renewed}`,
      'signer.admin-jwt': SECRETS.admin,
      'builder.coinbase-key': '06'.repeat(32),
      'notes.word': 'a secret word',
    })
    await until(() => Object.values(enclave.health().modules).every(({ state }) => state === 'running'))
  } catch (error) {
    await enclave.close()
    throw error
  }
  const gateway = await connectGateway(endpoints['gateway.api'], checks)
  const attested = createAttestedFetch(checks)
  return {
    ...enclave,
    gateway,
    get: async (listener, path) => (await fetch(endpoints[listener] + path)).json(),
    metrics: async () => (await attested(`${endpoints.control}/metrics`)).text(),
    signer: (service, request) =>
      enclave.inModule('caller', ({ bus }, call) => bus.call(...call), [`signer.${service}`, request]),
    asAdmin: signerApi(endpoints['signer.api'], { admin: true }, SECRETS.admin),
    asClient: (module, secret = SECRETS[module]) => signerApi(endpoints['signer.api'], { module }, secret),
    async asSearcher(method, param) {
      const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params: [param] })
      const signature = await SEARCHER.signMessage({ message: keccak256(toHex(body)) })
      const headers = { 'x-flashbots-signature': `${SEARCHER.address}:${signature}` }
      const { result, error } = await (
        await fetch(endpoints['builder.orders'], { method: 'POST', headers, body })
      ).json()
      if (error) throw new Error(error.message)
      return result
    },
    async close() {
      await Promise.all([gateway.close(), attested.close()])
      await enclave.close()
    },
  }
}

/** As JSON holds it, with each bigint as text. */
export const plain = (value) =>
  JSON.parse(JSON.stringify(value, (_, member) => (typeof member === 'bigint' ? String(member) : member)))
