import { join } from 'node:path'
import { inspectManifest } from 'redoubt'
import { backtestAssertion, checkAssertion } from 'redoubt/assertions'
import { keccak256, toFunctionSelector } from 'viem'
import { afterAll, expect, test } from 'vitest'
import { manifestFile, redoubt } from '../../../support/commands.js'
import { boot, eventually, failureOf, manifestOf } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { openGatewayNet } from '../../../support/gateway.js'
import { addressAt, TOKEN, token } from '../../../support/orders.js'
import { contracts, creation, PROTOCOLS, place, steps } from '../../../support/protocols.js'

const [owned, looping, meddled, counted] = [0, 1, 2, 3].map(() => place('Owned'))
const [vault, promisedVault, feed, batch] = ['Vault', 'Vault', 'Feed', 'Batch'].map((name) => place(name))
const CHECK = toFunctionSelector('check()')
const adopted = new Map([
  [owned, creation('SameOwner')],
  [vault, creation('NoDrain', TOKEN, 40n)],
  [promisedVault, creation('NoDrain', TOKEN, 3600n)],
  [feed, creation('SteadyPrice')],
  [looping, creation('Endless')],
  [meddled, creation('Meddler')],
  [counted, creation('ThreeCalls')],
])
const assertions = [...adopted].map(([{ address }, code]) => ({ adopter: address, code }))
const net = await openGatewayNet({ alloc: PROTOCOLS, slotSeconds: 10, builder: { assertions, assertion_gas: 200_000 } })
afterAll(net.close)
const { tx, send, endSlot, node } = net
const [ann, bob, cat, dan] = net.users

const breach = (adopter, reason) =>
  `breaks the assertion ${keccak256(adopted.get(adopter))} of ${adopter.address}, in its function ${CHECK}: ${reason}`
const order = (from, fields) => send(from, [tx(from, fields)])
/** For each, `landed` or why it was missed. */
async function settle(...orders) {
  await endSlot(...orders)
  return eventually(async () => {
    const statuses = await Promise.all(orders.map((each) => each.status()))
    for (const { status } of statuses) expect(status).toMatch(/landed|missed/)
    return statuses.map(({ status, reason }) => reason?.replace(/^transaction \d+ /, '') ?? status)
  })
}

test('a change of owner is kept out with its whole bundle, however it is wrapped, and a harmless call lands', async () => {
  const takeover = await tx(cat, { ahead: 1, ...owned.setOwner(cat.address) })
  const orders = [
    await net.sendRaw(ann, tx(ann, batch.run(steps(owned.setOwner(ann.address))))),
    await order(bob, owned.setNote(7n)),
    await send(cat, [tx(cat), takeover], { revertingTxHashes: [keccak256(takeover)] }),
  ]
  const { hashes } = await endSlot(...orders)
  expect(orders.map((each) => hashes.includes(each.hashes[0]))).toEqual([false, true, false])
  for (const at of [0, 2]) expect((await orders[at].status()).reason).toContain(breach(owned, 'the owner changed'))

  const { results } = await net.call(cat, 'eth_callBundle', { txs: [await tx(cat), takeover] })
  const assertion = {
    id: keccak256(adopted.get(owned)),
    adopter: owned.address,
    function: CHECK,
    reason: 'the owner changed',
  }
  expect(results).toMatchObject([{ value: '0x' }, { error: `it ${breach(owned, assertion.reason)}`, assertion }])
})

test('a price that is moved and put back in one transaction is kept out, and a small move is not', async () => {
  await settle(await order(bob, feed.set(0n, 100n)))
  const there = (price) => batch.run(steps(feed.set(0n, price), feed.set(0n, 100n)))
  expect(await settle(await order(bob, there(500n)), await order(cat, there(105n)))).toEqual([
    breach(feed, 'the price jumped'),
    'landed',
  ])
})

test('a drain is stopped at its threshold, in one transaction, one block or several, until the window has passed', async () => {
  const take = (from, amount, tip = 1) => order(from, { ...vault.withdraw(from.address, amount), tip })
  await settle(
    await send(bob, [
      tx(bob, token('mint', bob.address, 1000n)),
      tx(bob, { ahead: 1, ...token('transfer', vault.address, 1000n) }),
    ]),
  )
  expect(await settle(await take(bob, 500n), await take(cat, 60n, 9), await take(dan, 60n))).toEqual([
    breach(vault, 'over 10% is gone'),
    'landed',
    breach(vault, '12% is gone'),
  ])
  expect(await settle(await take(bob, 41n), await take(dan, 40n))).toEqual([
    breach(vault, 'over 10% is gone'),
    'landed',
  ])
  expect(await settle(await take(bob, 1n))).toEqual([breach(vault, 'over 10% is gone')])
  for (let count = 0; count < 4; count++) await endSlot()
  expect(await settle(await take(bob, 90n))).toEqual(['landed'])
})

test('an endless assertion ends at its gas limit, and one that writes changes nothing', async () => {
  const before = await node.getBalance(net.builder)
  expect(
    await settle(
      await order(bob, looping.setNote(1n)),
      await order(cat, meddled.setNote(1n)),
      await order(dan, meddled.setNote(2n)),
    ),
  ).toEqual([breach(looping, 'out of gas'), 'landed', 'landed'])
  expect(await node.readContract({ ...meddled, functionName: 'owner' })).toBe(addressAt(0))
  expect(await node.getBalance(net.builder)).toBeLessThan(before)
  const options = { rpcUrl: net.endpoints.rpc, adopter: looping.address, code: creation('Endless'), gas: 123_456 }
  expect((await checkAssertion({ ...options, transaction: await tx(bob, looping.setNote(1n)) })).runs).toMatchObject([
    { gasUsed: 123_456 },
  ])
})

test('persistent storage counts only what is on the chain, through a reorganisation and a restart', async () => {
  const call = (from, tip = 1) => order(from, { ...counted.setNote(1n), tip })
  expect(await settle(await call(bob), await call(cat))).toEqual(['landed', 'landed'])
  const undone = await send(dan, [tx(dan, counted.setNote(1n))], {
    replacementUuid: '00000000-0000-4000-8000-000000000001',
  })
  expect(await settle(undone)).toEqual(['landed'])
  expect(await settle(await call(bob))).toEqual([breach(counted, 'a fourth call')])
  await net.reorg()
  await net.reorg()
  const starts = () => net.logs.filter(({ module, msg }) => module === 'builder' && msg === 'Started')
  process.kill(starts().at(-1).pid, 'SIGKILL')
  await eventually(() => expect(starts()).toHaveLength(2))
  await net.propose()
  const first = await eventually(() => call(bob, 9))
  expect(await settle(first, await call(cat))).toEqual(['landed', breach(counted, 'a fourth call')])
})

test('the gateway promises nothing that breaks one, and drops a promise that has come to', async () => {
  await settle(await send(bob, [tx(bob, token('mint', promisedVault.address, 1000n))]))
  const slot = (await net.openSlot()) + 1
  expect(await failureOf(net.commit(slot, tx(bob, owned.setOwner(bob.address))))).toMatchObject({
    code: 'ASSERTION_FAILED',
    message: expect.stringContaining(breach(owned, 'the owner changed')),
  })
  const receipts = [
    await net.commit(slot, tx(bob, promisedVault.withdraw(bob.address, 60n))),
    await net.commit(slot, tx(cat)),
  ]
  expect(await settle(await order(dan, promisedVault.withdraw(dan.address, 60n)))).toEqual(['landed'])
  await endSlot()
  expect(await Promise.all(receipts.map(net.outcome))).toMatchObject([
    { status: 'broken', reason: 'absent' },
    { status: 'kept' },
  ])
})

test('check and backtest run an assertion on what the chain has, and exit with 2 for a violation', async () => {
  // No assertion protects this contract's own storage, in which the delegated call runs.
  const takeover = await order(bob, batch.run(steps({ kind: 2, ...owned.setOwner(bob.address) })))
  // From before EIP-155.
  const harmless = await order(cat, { ...batch.run([]), chainId: undefined, gasPrice: 5n * 10n ** 9n })
  const { number } = await endSlot(takeover, harmless)
  const probe = creation(
    'Probe',
    0,
    [`0x${toFunctionSelector('registerStorageChangeTrigger(bytes4)').slice(2)}${'deadbeef'.padEnd(64, '0')}`],
    [],
  )
  const folder = folderWith({
    'a.hex': `${probe.slice(2)}\r\n`,
    'b.json': JSON.stringify({ bytecode: { object: creation('SameOwner') } }),
  })
  const run = (name, file, adopter, ...flags) =>
    redoubt([
      'assertion',
      name,
      join(folder, file),
      '--rpc-url',
      net.endpoints.rpc,
      '--adopter',
      adopter.address,
      ...flags,
    ])

  const failed = await run('check', 'a.hex', batch, '--tx', takeover.hashes[0], '--json')
  expect([failed.code, failed.json()]).toMatchObject([
    2,
    { ok: false, status: 'violated', violation: { function: '0xdeadbeef' } },
  ])
  expect(await run('check', 'a.hex', batch, '--tx', harmless.hashes[0])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('does not trigger'),
  })
  expect(await run('check', 'b.json', owned, '--tx', await tx(bob, owned.setOwner(bob.address)))).toMatchObject({
    code: 2,
    stdout: expect.stringMatching(/Reason +the owner changed/),
  })
  const { code, stdout, stderr } = await run('backtest', 'a.hex', batch, '--blocks', '0..latest', '--json')
  expect([code, stderr]).toEqual([2, expect.stringContaining(`Block ${number} of ${number}`)])
  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toMatchObject([
    { event: 'violation', block: number, transactionHash: takeover.hashes[0] },
    { event: 'summary', blocks: number + 1, triggered: 1, violations: 1 },
  ])
  for (const [flags, message] of [
    [['check', 'a.hex', batch, '--tx', keccak256('0x')], /in no block/],
    [['check', 'absent.hex', batch, '--tx', '0x'], /absent\.hex/],
    [['check', 'b.json', batch, '--tx', keccak256('0x'), '--rpc-url', 'http://127.0.0.1:1'], /^NODE_UNAVAILABLE: /],
    [['backtest', 'a.hex', batch, '--blocks', '9..5'], /in order/],
  ])
    expect(await run(...flags)).toMatchObject({ code: 1, stderr: expect.stringMatching(message) })
})

test.each([
  ['Anomalous', creation('Anomalous'), /uses anomalyContext/],
  ['without triggers', creation('Probe', 0, [], []), /registers none/],
  ['with an unknown spec', creation('Probe', 3, [], []), /no spec 3/],
  ['without its arguments', contracts.NoDrain.bytecode, /constructor failed/],
  ['that is not creation code', contracts.SameOwner.deployedBytecode, /constructor failed/],
])('an assertion %s is refused when it is loaded', async (_, code, message) => {
  const blocks = backtestAssertion({ rpcUrl: net.endpoints.rpc, adopter: owned.address, code, from: 1, to: 1 })
  expect(await failureOf(blocks.next())).toMatchObject({
    code: 'ASSERTION_REFUSED',
    message: expect.stringMatching(message),
  })
})

function manifestWith(settings, more = {}) {
  const urls = { node_url: net.endpoints.rpc, beacon_url: net.endpoints.beacon, relays: [{ url: net.endpoints.relay }] }
  const shared = { chain: net.chain, listen: '127.0.0.1:0', ...urls }
  return manifestOf({
    signer: { use: 'signer', config: { chain: net.chain, generate_keys: 1 } },
    builder: { use: 'builder', config: { ...shared, flashtestation: false, ...settings } },
    ...(settings.gateway && { gateway: { use: 'gateway', config: shared } }),
    ...more,
  })
}

test('a builder does not start with an assertion that it cannot load, or a gateway that would not ask', async () => {
  const adopter = owned.address
  for (const [settings, message] of [
    [{ assertions: [{ adopter, code: creation('Anomalous') }] }, /anomalyContext/],
    [{ assertions: [{ adopter, code: creation('SameOwner') }], gateway: 'gateway' }, /check_assertions = true/],
  ])
    expect((await failureOf(boot(manifestWith(settings)))).message).toMatch(message)
})

test("an assertion's bytes are measured, and not its file's name or form", async () => {
  const idWith = async (file, content) => {
    const manifest = manifestWith({ assertions: [{ adopter: owned.address, code: `./${file}` }] })
    return (await inspectManifest(manifestFile(manifest, { [file]: content }))).workloadId
  }
  const code = creation('SameOwner')
  const id = await idWith('a.hex', code)
  expect(await idWith('b.json', JSON.stringify({ bytecode: code }))).toBe(id)
  expect(await idWith('a.hex', creation('Endless'))).not.toBe(id)
  expect((await failureOf(idWith('a.sol', 'contract A {}'))).message).toMatch(/a\.sol is neither creation bytecode/)
})
