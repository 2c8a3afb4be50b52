// Fleets on loopback. fleet.test.ts has one across network namespaces.
import { cpSync } from 'node:fs'
import { connect as connectTcp } from 'node:net'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { connect } from 'node:tls'
import { approveUpgrade, fleetStatus, inspectManifest, moveKeys, verifyKeyEvidence } from 'redoubt'
import { attestEndpoint, createTdxSimulator } from 'redoubt/attestation'
import { startParent } from 'redoubt/image'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { expect, onTestFinished, test, vi } from 'vitest'
import { newKey } from '../support/builder-messages.js'
import { boot, eventually, failureOf, manifestOf, operatorKey, puppet, tcpServer } from '../support/enclaves.js'
import { COMMITTER, pubkeyOf } from '../support/fabric.js'
import { folderWith } from '../support/folders.js'
import { SIGNER_CHAIN } from '../support/signer-api.js'

const STORE_KEY = { 'store-key': '11'.repeat(32) }
const KEEPER = { m: puppet({ store: true, secrets: ['shared', 'own'] }) }
/** It takes the same secrets, but waits for a parameter, which saves starting a process. */
const IDLE = { m: { ...KEEPER.m, config: { never: { parameter: 'never' } } } }
const fleetOf = (modules, fleet = {}, rest = {}) =>
  manifestOf(modules, { fleet: { listen: '127.0.0.1:0', ...fleet }, ...rest })
const addressOf = ({ endpoints }) => new URL(endpoints.fleet).host
const statusOf = ({ endpoints, checks }) => fleetStatus(endpoints.control, checks)
const linked = (enclave, count) => eventually(async () => expect((await statusOf(enclave)).peers).toHaveLength(count))
const running = (enclave) => eventually(() => expect(enclave.health().ok).toBe(true))
/** Why an enclave has no link to the peer that it calls. */
const linkFailure = (enclave) =>
  vi.waitUntil(() => enclave.logs.find(({ level, peer }) => level === 'warn' && peer)?.msg, 30_000)
const put = (enclave, value) => enclave.inModule('m', ({ store }, each) => store.put('k', each), value)
const got = (enclave) => running(enclave).then(() => enclave.inModule('m', ({ store }) => store.get('k')))
const secretOf = (enclave, name) => enclave.inModule('m', ({ secrets }, each) => secrets.text(each), name)
const taken = ({ logs }) => logs.filter(({ msg }) => msg === 'Provisioned by a peer').map(({ name }) => name)

/** Gives a function that starts an enclave under one root, which calls `peers`. */
function site() {
  const rootFile = join(folderWith(), 'root.pem')
  const start = async (manifest, peers = [], { state = folderWith(), ...options } = {}) => {
    const simulatorRoot = typeof options.platform === 'object' ? undefined : rootFile
    return { ...(await boot(manifest, { state, simulatorRoot, peers: peers.map(addressOf), ...options })), state }
  }
  return Object.assign(start, { rootFile })
}

test.each(['sim-tdx', 'sim-nitro'])(
  'on %s, stores and shared secrets outlast every enclave in turn',
  async (platform) => {
    const start = site()
    const manifest = fleetOf(KEEPER, { share: ['m.shared'] })
    const first = await start(manifest, [], { platform })
    await first.provision({ 'm.shared': 'old', 'm.own': 'private' })
    const second = await start(manifest, [first], { platform })
    expect(await secretOf(second, 'shared')).toBe('old')
    await Promise.all([put(first, 1), put(second, 2)])
    await second.provision({ 'm.shared': 'new' })
    await eventually(async () => expect(await secretOf(first, 'shared')).toBe('new'))

    await first.close()
    const third = await start(manifest, [second], { platform, state: first.state })
    expect([await got(third), await secretOf(third, 'shared')]).toEqual([1, 'new'])
    await second.close()
    const fourth = await start(manifest, [third], { platform, state: second.state })
    expect([await got(fourth), taken(fourth)]).toEqual([2, ['m.shared']])
  },
)

test('nothing crosses the wire in clear', async () => {
  const start = site()
  const manifest = fleetOf(KEEPER, { share: ['m.shared'] })
  const tapped = []
  const first = await start(manifest)
  await first.provision({ 'm.shared': 'a telltale secret' })
  const wire = await tcpServer((socket) => {
    const onward = connectTcp(new URL(first.endpoints.fleet).port, '127.0.0.1').on('error', () => {})
    socket.pipe(onward.on('data', (bytes) => tapped.push(bytes))).pipe(socket)
  })
  const second = await start(manifest, [{ endpoints: { fleet: `https://${wire}` } }])
  expect(await secretOf(second, 'shared')).toBe('a telltale secret')
  expect(Buffer.concat(tapped).includes('telltale')).toBe(false)
})

test('a store whose key a peer may have waits for it, and one that was never shared is set aside', async () => {
  const start = site()
  const manifest = fleetOf(KEEPER, { share: ['m.shared'] })
  const alone = await start(manifest)
  await put(alone, 1)
  await alone.close()
  const again = await start(manifest, [], { state: alone.state })
  expect(await got(again)).toBeUndefined()
  const peer = await start(manifest, [again])
  await linked(again, 1)
  // What is provisioned later reaches the peer after the store's key.
  await again.provision({ 'm.shared': 'later' })
  expect(await secretOf(peer, 'shared')).toBe('later')
  await put(again, 2)
  await again.close()
  const cutOff = await start(manifest, [], { state: alone.state })
  expect(cutOff.health().modules.m.waitingFor).toEqual(['store-key'])
  await start(manifest, [cutOff, peer])
  expect(await got(cutOff)).toBe(2)
})

test('plain TLS, another workload, a debug enclave and another root get nothing', async () => {
  const start = site()
  const manifest = fleetOf(IDLE, { share: ['m.shared'] })
  const member = await start(manifest)
  await member.provision({ 'm.shared': 'secret' })
  const plain = connect({
    port: Number(new URL(member.endpoints.fleet).port),
    host: '127.0.0.1',
    rejectUnauthorized: false,
  })
  expect(await buffer(plain.on('error', () => {})).catch(() => '')).toHaveLength(0)

  // Each would take keys from the member, so the refusal is the member's own.
  const eager = fleetOf(IDLE, { share: ['m.shared'], upgrade_from: [member.workloadId] })
  const debug = { platform: createTdxSimulator({ debug: true, rootFile: start.rootFile }) }
  const other = await start(eager, [member])
  const debugged = await start(eager, [member], debug)
  const foreign = await site()(manifest, [member])
  await approveUpgrade(member.endpoints.control, { ...member.checks, operator: operatorKey, to: debugged.workloadId })
  expect(await linkFailure(other)).toMatch(new RegExp(`has not approved this workload.*--to ${other.workloadId}`))
  expect(await linkFailure(debugged)).toMatch(/refused this client's evidence. DEBUG/)
  expect(await linkFailure(foreign)).toMatch(/No link to a peer.*root/)
  expect([other, debugged, foreign].flatMap(taken)).toEqual([])
  expect((await statusOf(member)).peers).toEqual([])
})

test("an upgrade needs the threshold's signatures, and keys go only forwards", async () => {
  const keys = [operatorKey, generatePrivateKey(), generatePrivateKey()]
  const start = site()
  const rest = { operators: keys.map((key) => privateKeyToAccount(key).address) }
  const share = ['m.shared', 'm.own']
  const first = await start(fleetOf(IDLE, { share }, rest))
  const second = await start(fleetOf(IDLE, { share }, rest), [first])
  await first.provision({ 'm.shared': 'secret' })
  const next = await start(fleetOf(KEEPER, { share, upgrade_from: [first.workloadId] }, rest), [first])
  const approve = ({ endpoints, checks }, key) =>
    approveUpgrade(endpoints.control, { ...checks, operator: key, to: next.workloadId })
  expect((await failureOf(approve(first, generatePrivateKey()))).code).toBe('OPERATOR_UNKNOWN')
  await approve(first, keys[0])
  expect(await approve(first, keys[0])).toMatchObject({ approved: false, note: '1 of 2 approvals' })
  expect(taken(next)).toEqual([])
  await eventually(async () => expect((await statusOf(second)).upgrades).toHaveLength(1))
  expect(await approve(second, keys[1])).toMatchObject({ approved: true })
  expect(await secretOf(next, 'shared')).toBe('secret')
  await eventually(() => expect([taken(second), taken(next)]).toEqual([['m.shared'], ['m.shared']]))

  await next.provision({ 'm.own': 'newer' })
  await first.provision({ 'm.shared': 'later' })
  await eventually(async () => expect(await secretOf(next, 'shared')).toBe('later'))
  expect(taken(first)).toEqual([])

  const frozen = await start(fleetOf(IDLE, { approvals: false }))
  expect((await failureOf(approve(frozen, operatorKey))).message).toMatch(/allows no upgrade/)
})

const signerWith = (config) => ({
  signer: { use: 'signer', config: { chain: SIGNER_CHAIN, ...config } },
  m: puppet({ calls: ['signer.pubkeys', 'signer.signDelegation', 'signer.evidence'] }),
})
const pubkeysOf = (enclave) =>
  running(enclave).then(() => enclave.inModule('m', async ({ bus }) => (await bus.call('signer.pubkeys')).pubkeys))
const delegate = (enclave, proposer, to) =>
  running(enclave).then(() =>
    enclave.inModule('m', ({ bus }, sent) => bus.call('signer.signDelegation', sent), {
      proposer,
      delegate: pubkeyOf(to),
      committer: COMMITTER,
      slot: 7,
      metadata: '0x',
    }),
  )
const move = (from, to, module = 'signer') =>
  moveKeys(from.endpoints.control, { ...from.checks, operator: operatorKey, module, to: to.endpoints.control })
const pack = (key) => JSON.stringify({ format: 1, keystores: [{ secret: key.toHex() }] })

test("a protected key goes to a peer only on an operator's order, with its history, and leaves the source", async () => {
  const start = site()
  const manifest = fleetOf(signerWith({ delegation_keys: 'all' }), {}, { store: { key: 'operator' } })
  const key = newKey()
  const other = newKey()
  const gateway = newKey()
  const source = await start(manifest)
  const target = await start(manifest, [source])
  const busy = await start(manifest, [source])
  await source.provision({ ...STORE_KEY, 'signer.keystores': pack(key) })
  await delegate(source, pubkeyOf(key), gateway)
  await running(busy)
  await busy.provision({ 'signer.keystores': pack(other) })
  expect(await pubkeysOf(target)).toEqual([])

  expect((await failureOf(move(source, busy))).message).toMatch(/Nothing was moved.*"keystores" of its own/)
  expect((await failureOf(move(source, target, 'm'))).message).toMatch(/"m" has no protected keys/)
  expect([await pubkeysOf(source), await pubkeysOf(busy)]).toEqual([[pubkeyOf(key)], [pubkeyOf(other)]])
  await move(source, target)
  expect([await pubkeysOf(source), await pubkeysOf(target)]).toEqual([[], [pubkeyOf(key)]])
  expect((await failureOf(delegate(target, pubkeyOf(key), other))).code).toBe('DELEGATION_CONFLICT')
  expect((await failureOf(move(source, target))).message).toMatch(/signer has no keys here/)
  await move(target, source)
  expect((await failureOf(delegate(source, pubkeyOf(key), other))).code).toBe('DELEGATION_CONFLICT')
})

const generating = (storeKey, fleet) =>
  fleetOf(signerWith({ delegation_keys: 'generated', generate_keys: 1 }), fleet, { store: { key: storeKey } })

/** A fleet of one workload, and an approved successor with the enclave's own store key. */
async function upgrade(fromStoreKey) {
  const start = site()
  const source = await start(generating(fromStoreKey))
  const target = await start(generating('enclave', { upgrade_from: [source.workloadId] }), [source])
  await approveUpgrade(source.endpoints.control, { ...source.checks, operator: operatorKey, to: target.workloadId })
  if (fromStoreKey === 'operator') await source.provision(STORE_KEY)
  const [key] = await pubkeysOf(source)
  await Promise.all([linked(source, 1), running(target)])
  const checks = { ...source.checks, workloadId: [source.workloadId, target.workloadId] }
  return { source: { ...source, checks }, target, key }
}

test("a key is not moved from an operator's store to one whose key only the enclave holds", async () => {
  const { source, target, key } = await upgrade('operator')
  expect(await failureOf(move(source, target))).toMatchObject({
    code: 'MOVE_REFUSED',
    message: expect.stringContaining('differ in store.key'),
  })
  expect(await pubkeysOf(source)).toEqual([key])
  expect(await pubkeysOf(target)).not.toContain(key)
})

test('a key that moved with an upgrade passes for an enclave key only with proof of the earlier workload', async () => {
  const { source, target, key } = await upgrade('enclave')
  await move(source, target)
  await running(target)
  const reply = await target.inModule('m', ({ bus }, sent) => bus.call('signer.evidence', sent), { key })
  const options = { ...target.checks, key, document: await target.evidence('0x01') }
  expect((await failureOf(verifyKeyEvidence(reply, options))).code).toBe('KEY_UNPROVEN')
  const predecessors = [(await attestEndpoint(source.endpoints.control, source.checks)).attestation]
  expect(await verifyKeyEvidence(reply, { ...options, predecessors })).toMatchObject({ storeKey: 'enclave' })
})

test('a move whose answer is lost leaves the source stopped, until the order is given again', async () => {
  const start = site()
  const manifest = fleetOf(
    signerWith({ delegation_keys: 'generated', generate_keys: 1 }),
    {},
    { store: { key: 'operator' } },
  )
  const source = await start(manifest)
  await source.provision(STORE_KEY)
  const outer = []
  const wire = await tcpServer((socket) => {
    outer.push(socket)
    socket.pipe(connectTcp(new URL(source.endpoints.fleet).port, '127.0.0.1').on('error', () => {})).pipe(socket)
  })
  // The destination stops its signer before it stores the keys. Nothing that it says from then on arrives.
  const target = await start(manifest, [{ endpoints: { fleet: `https://${wire}` } }])
  const [[moved]] = await Promise.all([pubkeysOf(source), running(target), linked(source, 1)])
  const { pid } = target.starts('signer')[0]
  process.kill(pid, 'SIGSTOP')
  const failure = failureOf(move(source, target))
  await eventually(() => expect(target.health().modules.signer.state).not.toBe('running'))
  outer.at(-1).unpipe()
  process.kill(pid, 'SIGCONT')
  expect((await failure).code).toBe('MOVE_UNSETTLED')
  expect(await pubkeysOf(target)).toContain(moved)
  expect(source.health().modules.signer.waitingFor).toEqual(['move-order'])
  expect((await failureOf(move(source, await start(manifest, [source])))).code).toBe('MOVE_UNSETTLED')

  // As if the source had restarted, and an operator had opened its store.
  const state = folderWith()
  cpSync(join(source.state, 'store'), join(state, 'store'), { recursive: true })
  const restarted = await start(manifest, [], { state })
  await restarted.provision(STORE_KEY)
  expect(restarted.health().modules.signer.waitingFor).toEqual(['move-order'])

  await eventually(() => move(source, target))
  expect(await pubkeysOf(source)).not.toContain(moved)
})

test("a copy of a disk with protected keys signs nothing without an operator's order", async () => {
  const start = site()
  const manifest = fleetOf(signerWith({ delegation_keys: 'generated', generate_keys: 1 }))
  const original = await start(manifest)
  await linked(await start(manifest, [original]), 1)
  const keys = await pubkeysOf(original)
  const state = folderWith()
  await eventually(() => cpSync(join(original.state, 'store/key-shared'), join(state, 'store/key-shared')))
  cpSync(join(original.state, 'store'), join(state, 'store'), { recursive: true })
  const copy = await start(manifest, [original], { state })
  await eventually(() => expect(copy.health().modules.signer.waitingFor).toEqual(['move-order']))
  expect(JSON.stringify(copy.logs)).toContain('protected keys, so it waits')
  expect(copy.starts('signer')).toEqual([])
  await original.close()
  await move(copy, copy)
  expect(await pubkeysOf(copy)).toEqual(keys)
})

test('modules with the grant meet their twins, also by name through a parent, and again after a restart', async () => {
  const source = `export default { name: 'twin', start({ network, log }) {
    network.peers((socket) => socket.on('data', (data) => log.info('Heard ' + data + ' ' + network.peer(socket).client.attestation.workloadId)).write('hello'))
  } }`
  const modules = { twin: { source: join(folderWith({ 'twin.js': source }), 'twin.js'), peers: true }, m: puppet() }
  const start = site()
  const folder = folderWith()
  const first = await start(fleetOf(modules))
  const name = `localhost:${new URL(first.endpoints.fleet).port}`
  const parent = await startParent({ listen: `unix:${join(folder, 'socket')}`, allow: [name], log: { write() {} } })
  onTestFinished(parent.close)
  const second = await start(fleetOf(modules), [{ endpoints: { fleet: `https://${name}` } }], { parent: parent.listen })
  const greetings = () =>
    [first, second].map(({ logs }) => logs.filter(({ msg }) => msg === `Heard hello ${first.workloadId}`).length)
  await eventually(() => expect(greetings()).toEqual([1, 1]))
  process.kill(first.starts('twin')[0].pid, 'SIGKILL')
  await eventually(() => expect(greetings()).toEqual([2, 2]))

  expect((await failureOf(first.inModule('m', ({ network }) => network.peers(() => {})))).code).toBe(
    'PEERS_NOT_GRANTED',
  )
  const policy = { format: 1, modules: { twin: { never: { connect: true } } } }
  const refusal = await failureOf(attestEndpoint(first.endpoints.control, { ...first.checks, policy }))
  expect(refusal.message).toMatch(/has the grant peers/)
})

test.each([
  [fleetOf(KEEPER, { share: ['m.shard'] }), /fleet.share\[0\] is "m.shard".*nearest is "m.shared"/],
  [fleetOf(KEEPER, { approvals: 2 }), /approvals is 2, but the number of operators is 1/],
  [fleetOf(KEEPER, { peers: ['no-port'] }), /must be host:port/],
  [fleetOf(KEEPER, { policy: { format: 1, attributes: { allow_debug: true } } }), /allows debug enclaves/],
  [manifestOf({ m: puppet({ peers: true }) }), /needs a \[fleet\] table/],
  [
    fleetOf(signerWith({ delegation_keys: 'all' }), { share: ['signer.keystores'] }, { store: { key: 'operator' } }),
    /under slashing protection/,
  ],
])('manifest %# is refused with its cause', async (manifest, words) => {
  expect((await failureOf(inspectManifest(manifest))).message).toMatch(words)
})
