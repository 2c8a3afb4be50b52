import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { provision } from 'redoubt'
import { createTdxSimulator } from 'redoubt/attestation'
import nacl from 'tweetnacl'
import { hexToBytes, toHex } from 'viem'
import { afterAll, beforeAll, expect, test, vi } from 'vitest'
import {
  boot,
  eventually,
  failureOf,
  manifestOf,
  open,
  operator,
  operatorKey,
  puppet,
  tcpServer,
} from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const manifest = manifestOf({ m: puppet({ secrets: ['token'] }) })
let shared: Awaited<ReturnType<typeof open>>
beforeAll(async () => {
  shared = await open(manifest)
})
afterAll(() => shared.close())

const tokenOf = (enclave) => enclave.inModule('m', ({ secrets }) => secrets.text('token'))
const sequenceOf = async (enclave) => (await enclave.fetch('/v1/provision')).json().sequence

/** A request built from docs/provisioning.md with other people's libraries, so that it can be sent more than once. */
async function requestFor(enclave, value) {
  const offer = (await enclave.fetch('/v1/provision')).json()
  const sender = nacl.box.keyPair()
  const nonce = nacl.randomBytes(24)
  const box = Buffer.from(nacl.box(Buffer.from(value), nonce, hexToBytes(offer.enclaveKey), sender.secretKey)).toString(
    'base64',
  )
  const body = JSON.stringify({
    senderKey: toHex(sender.publicKey),
    values: [{ name: 'm.token', nonce: toHex(nonce), box }],
  })
  const digest = toHex(createHash('sha256').update(body).digest())
  const message = `Redoubt provisioning, format 1\nWorkload: ${enclave.workloadId}\nEnclave key: ${offer.enclaveKey}\nSequence: ${offer.sequence}\nBody SHA-256: ${digest}`
  return { body, authorization: { ...offer, digest, signature: await operator.signMessage({ message }) } }
}

async function post(enclave, { body, authorization }) {
  const headers = { 'redoubt-authorization': JSON.stringify(authorization) }
  const response = await enclave.fetch('/v1/provision', { method: 'POST', headers, body })
  return [response.status, response.json().error?.code]
}

test('a secret reaches its module, also after a restart, from a key or from any signer', async () => {
  const enclave = shared
  expect(await enclave.provision({ 'm.token': 'first\r\n' })).toEqual({
    ok: true,
    workloadId: enclave.workloadId,
    results: [{ name: 'm.token' }],
  })
  expect(await tokenOf(enclave)).toBe('first')
  await enclave.provision({ 'm.token': 'second' }, { operator })
  process.kill(enclave.starts('m')[0].pid, 'SIGKILL')
  await eventually(() => expect(enclave.starts('m')).toHaveLength(2))
  expect(await tokenOf(enclave)).toBe('second')
})

test.each([undefined, []])(
  'with nothing pinned (%j), provisioning is refused before any connection',
  async (workloadId) => {
    const onConnection = vi.fn()
    const url = await tcpServer(onConnection)
    const error = await failureOf(provision(url, { workloadId, operator: operatorKey, values: { 'm.token': 'x' } }))
    expect(error.code).toBe('PROVISION_UNPINNED')
    expect(onConnection).not.toHaveBeenCalled()
  },
)

test("nothing is sent to another workload, a debug enclave or a module's listener", async () => {
  const values = { 'm.token': 'x' }
  const listen = { api: { address: '127.0.0.1:0', tls: 'attested' } }
  const enclave = await boot(manifestOf({ m: puppet({ secrets: ['token'], listen }) }))
  expect((await failureOf(enclave.provision(values, { workloadId: `0x${'11'.repeat(32)}` }))).code).toBe(
    'WORKLOAD_MISMATCH',
  )
  const steered = provision(enclave.endpoints['m.api'], { ...enclave.checks, operator: operatorKey, values })
  expect((await failureOf(steered)).code).toBe('LISTENER_MISMATCH')
  expect(await sequenceOf(enclave)).toBe(0)
  const debug = await boot(manifestOf({}), { platform: createTdxSimulator({ debug: true }) })
  expect((await failureOf(debug.provision(values))).code).toBe('DEBUG_NOT_ALLOWED')
})

test('a request cannot be replayed: not here, not with its number changed, and not at a replica', async () => {
  const enclave = await boot(manifest)
  const replica = shared
  const old = await requestFor(enclave, 'old')
  expect(await post(replica, old)).toEqual([409, 'PROVISION_REPLAYED'])
  expect(await post(enclave, old)).toEqual([200, undefined])
  expect(await tokenOf(enclave)).toBe('old')
  await enclave.provision({ 'm.token': 'new' })
  expect(await post(enclave, old)).toEqual([409, 'PROVISION_REPLAYED'])
  const renumbered = { ...old, authorization: { ...old.authorization, sequence: await sequenceOf(enclave) } }
  expect(await post(enclave, renumbered)).toEqual([403, 'OPERATOR_UNKNOWN'])
  expect(await tokenOf(enclave)).toBe('new')
})

test('a stranger, a changed body, an unknown name and an empty value are refused, and nothing is taken', async () => {
  const enclave = shared
  await enclave.provision({ 'm.token': 'kept' })
  expect((await failureOf(enclave.provision({ 'm.token': 'x' }, { operator: `0x${'22'.repeat(32)}` }))).code).toBe(
    'OPERATOR_UNKNOWN',
  )
  const signed = await requestFor(enclave, 'signed')
  const other = await requestFor(enclave, 'other')
  expect(await post(enclave, { ...signed, body: other.body })).toEqual([400, 'REQUEST_INVALID'])
  expect(await failureOf(enclave.provision({ 'm.token': 'x', 'm.tokne': 'x' }))).toMatchObject({
    code: 'SECRET_UNKNOWN',
    message: 'The manifest has no "m.tokne". It takes: m.token.',
  })
  expect((await failureOf(enclave.provision({ 'm.token': '' }))).message).toBe('"m.token" is empty.')
  expect(await tokenOf(enclave)).toBe('kept')
})

test('a module that waits for a secret holds up its callers, but not the ready line', async () => {
  const code =
    "export default { name: 'w', services: { ping() {} }, async start({ secrets }) { await secrets.get('token') } }"
  const waiter = { source: join(folderWith({ 'w.js': code }), 'w.js'), secrets: ['token'] }
  const enclave = await boot(manifestOf({ waiter, caller: puppet({ calls: ['waiter.ping'] }) }))
  expect(enclave.health()).toMatchObject({
    status: 'waiting',
    modules: { waiter: { state: 'waiting', waitingFor: ['waiter.token'] }, caller: { waitingFor: ['waiter'] } },
  })
  await enclave.provision({ 'waiter.token': 'go' })
  await eventually(() => expect(enclave.health().ok).toBe(true))
})

test('settings can refer to secrets and parameters, so replicas share a workload ID', async () => {
  const referring = manifestOf({
    m: puppet({ config: { rpc: { url: { secret: 'rpc' } }, region: { parameter: 'region' } } }),
  })
  const [one, two] = await Promise.all([boot(referring), boot(referring)])
  expect(one.workloadId).toBe(two.workloadId)
  expect(one.health().modules.m.waitingFor).toEqual(['m.region', 'm.rpc'])
  const settingsAre = (enclave, expected) =>
    eventually(async () => expect(await enclave.inModule('m', ({ settings }) => settings)).toEqual(expected))
  await one.provision({ 'm.rpc': 'http://one/token', 'm.region': 'east' })
  await two.provision({ 'm.rpc': 'http://two/token', 'm.region': 'west' })
  await settingsAre(two, { rpc: { url: 'http://two/token' }, region: 'west' })
  await one.provision({ 'm.region': 'north' })
  await settingsAre(one, { rpc: { url: 'http://one/token' }, region: 'north' })
  expect(one.health().modules.m.restarts).toBe(0)
})

test('a secret appears in no log, metric, argument or file, even when its module prints it', async () => {
  const secret = 'correct "horse" battery'
  const state = folderWith()
  const enclave = await boot(manifestOf({ m: puppet({ secrets: ['token'], store: true }) }), { state })
  await enclave.provision({ 'm.token': `${secret}\n` })
  await enclave.inModule('m', async ({ secrets, log, metrics, store }) => {
    const text = await secrets.text('token')
    const bytes = Buffer.from(await secrets.get('token'))
    await store.put(text, text)
    metrics.gauge({ name: 'careless', help: 'x', labelNames: ['token'] }).set({ token: text }, 1)
    console.error(new Error(text).message)
    console.log(text, bytes, bytes.toString('base64'))
    log.info('last', { text, bytes })
  })
  await eventually(() =>
    expect(enclave.logs.filter(({ msg }) => msg === 'last' || msg === '[redacted]')).toHaveLength(2),
  )
  const files = readdirSync(state, { recursive: true }).map((name) => join(state, name))
  const { pid } = enclave.starts('m')[0]
  const visible = [
    JSON.stringify(enclave.logs),
    (await enclave.fetch('/metrics')).text,
    ...[...files.filter((path) => statSync(path).isFile()), `/proc/${pid}/cmdline`].map((path) =>
      readFileSync(path, 'latin1'),
    ),
  ].join('\n')
  expect(visible).toContain('careless{token="[redacted]",module="m"} 1')
  const horse = Buffer.from('horse')
  for (const form of [
    'horse',
    horse.toString('hex'),
    '68 6f 72 73 65',
    Buffer.from(secret).toString('base64').slice(0, 20),
  ]) {
    expect(visible).not.toContain(form)
  }
})

test('the platform none reads secrets locally, names a missing one, and gives no evidence', async () => {
  const both = manifestOf({ m: puppet({ secrets: ['token', 'api-key'] }) })
  const options = { platform: 'none', state: folderWith({ 'secrets/m.token': 'from a file\n' }) }
  expect((await failureOf(boot(both, options))).message).toMatch(/"m.api-key" is missing.*set REDOUBT_SECRET_M_API_KEY/)
  vi.stubEnv('REDOUBT_SECRET_M_API_KEY', 'from the environment')
  const enclave = await boot(both, options).finally(() => vi.unstubAllEnvs())
  const values = await enclave.inModule('m', ({ secrets }) => Promise.all(['token', 'api-key'].map(secrets.text)))
  expect(values).toEqual(['from a file', 'from the environment'])
  expect([enclave.workloadId, enclave.trustRoot]).toEqual([null, null])
  expect((await failureOf(enclave.evidence('0x01'))).code).toBe('NO_EVIDENCE')
  expect((await failureOf(enclave.provision({ 'm.token': 'x' }, { workloadId: '11'.repeat(32) }))).code).toBe(
    'EVIDENCE_ABSENT',
  )
})
