import { join } from 'node:path'
import { inspectManifest } from 'redoubt'
import { checkAssertion } from 'redoubt/assertions'
import { RpcError, rpcServer } from 'redoubt/module'
import { keccak256, toFunctionSelector } from 'viem'
import { describe, expect, test } from 'vitest'
import { manifestFile, redoubt } from '../../../support/commands.js'
import { shareDevnet, valueIn } from '../../../support/devnet.js'
import { boot, eventually, failureOf, manifestOf } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { listenForFile } from '../../../support/gate.js'
import { accountOf, addressAt, TOKEN, token } from '../../../support/orders.js'
import { contracts, creation, PROTOCOLS, place, steps } from '../../../support/protocols.js'

const [owned, looping, meddled, counted] = [0, 1, 2, 3].map(() => place('Owned'))
const [vault, feed, batch, oracle] = ['Vault', 'Feed', 'Batch', 'Oracle'].map((name) => place(name))
/** Their assertions come from the State Oracle. */
const [registered, closed, fetched, other, free] = [0, 1, 2, 3, 4].map(() => place('Owned'))
const CHECK = toFunctionSelector('check()')
const adopted = new Map([
  [owned, creation('SameOwner')],
  [vault, creation('NoDrain', TOKEN, 40n)],
  [feed, creation('SteadyPrice')],
  [looping, creation('Endless')],
  [meddled, creation('Meddler')],
  [counted, creation('ThreeCalls')],
])
const assertions = [...adopted].map(([{ address }, code]) => ({ adopter: address, code }))
const [prover, stranger] = ['0x01', '0x02'].map((seed) => accountOf(keccak256(seed)))
/** What the DA server has, by ID. */
const held = {}
const da_get_assertion = ([id]) => held[id] ?? Promise.reject(new RpcError(-32001, 'not found'))
const da_url = await listenForFile(rpcServer({ methods: { da_get_assertion } }))
const state_oracle = { address: oracle.address, from_block: 0, da_url, da_prover: prover.address }
const net = await shareDevnet({
  alloc: PROTOCOLS,
  slotSeconds: 10,
  builder: { assertions, assertion_gas: 200_000, state_oracle },
})
const { tx, send, nextBlock, node } = net
const [ann, bob, cat, dan] = net.users

const breach = (adopter, reason) =>
  `breaks the assertion ${keccak256(adopted.get(adopter))} of ${adopter.address}, in its function ${CHECK}: ${reason}`
const order = (from, fields) => send(from, [tx(from, fields)])
/** For each, `landed` or why it was missed. */
async function settle(...orders) {
  await nextBlock(...orders)
  const statuses = await Promise.all(orders.map((each) => each.status()))
  for (const { status } of statuses) expect(status).toMatch(/landed|missed/)
  return statuses.map(({ status, reason }) => reason?.replace(/^transaction \d+ /, '') ?? status)
}

test('a change of owner is kept out with its whole bundle, however it is wrapped, and a harmless call lands', async () => {
  const takeover = await tx(cat, { ahead: 1, ...owned.setOwner(cat.address) })
  const orders = [
    await net.sendRaw(ann, tx(ann, batch.run(steps(owned.setOwner(ann.address))))),
    await order(bob, owned.setNote(7n)),
    await send(cat, [tx(cat), takeover], { revertingTxHashes: [keccak256(takeover)] }),
  ]
  const { hashes } = await nextBlock(...orders)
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
  for (let count = 0; count < 4; count++) await nextBlock()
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
  await net.restart('builder')
  await net.propose()
  await net.untilBid()
  expect(await settle(await call(bob, 9), await call(cat))).toEqual(['landed', breach(counted, 'a fourth call')])
})

test('check and backtest run an assertion on what the chain has, and exit with 2 for a violation', async () => {
  // No assertion protects this contract's own storage, in which the delegated call runs.
  const takeover = await order(bob, batch.run(steps({ kind: 2, ...owned.setOwner(bob.address) })))
  // From before EIP-155.
  const harmless = await order(cat, { ...batch.run([]), chainId: undefined, gasPrice: 5n * 10n ** 9n })
  const { number } = await nextBlock(takeover, harmless)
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

describe('a State Oracle', () => {
  const manager = net.users[4]
  const manage = async (fields) => nextBlock(await order(manager, { ...fields, gas: 3_000_000n }))
  const keptOutBy = (id) => expect.stringContaining(`breaks the assertion ${id}`)
  let owners = 0
  /** Ends a block, and gives `landed` or why a change of owner is not in it. */
  async function takeover(adopter) {
    const [outcome] = await settle(await order(ann, adopter.setOwner(addressAt(++owners))))
    return outcome
  }

  test('an assertion holds from its activation block until its deactivation, and follows a reorganisation', async () => {
    const code = creation('SameOwner')
    const assertionId = keccak256(code)
    await manage(oracle.add(registered.address, assertionId, 2n, code))
    expect([await takeover(registered), await takeover(registered), await takeover(free)]).toEqual([
      'landed',
      keptOutBy(assertionId),
      'landed',
    ])
    expect(valueIn(await net.metrics(), 'builder_assertions')).toBe(assertions.length + 1)
    await manage(oracle.remove(registered.address, assertionId, 2n))
    expect([await takeover(registered), await takeover(registered)]).toEqual([keptOutBy(assertionId), 'landed'])
    // The removal's bundle is out of the pool by now, so it does not come back with the new blocks.
    for (let count = 0; count < 3; count++) await net.reorg()
    for (let count = 0; count < 3; count++) await net.propose()
    await net.untilBid()
    expect(await takeover(registered)).toEqual(keptOutBy(assertionId))
  })

  test('one that cannot be loaded closes its adopter, and no other', async () => {
    const code = creation('Anomalous')
    await manage(oracle.add(closed.address, keccak256(code), 1n, code))
    expect([await takeover(closed), await takeover(free)]).toEqual([
      expect.stringContaining('uses anomalyContext'),
      'landed',
    ])
  })

  test("there is no bid until the DA server gives the code with the prover's signature", async () => {
    // Bytes after the creation code give it an ID that the builder has not met.
    const code = `${creation('SameOwner')}00`
    const assertionId = keccak256(code)
    const withArgs = creation('NoDrain', TOKEN, 60n)
    const stored = async (id, bytecode, args, signer) => ({
      bytecode,
      encoded_constructor_args: args,
      prover_signature: await signer.sign({ hash: id }),
    })
    held[keccak256(withArgs)] = await stored(
      keccak256(withArgs),
      contracts.NoDrain.bytecode,
      `0x${withArgs.slice(-128)}`,
      prover,
    )
    await manage(oracle.add(other.address, keccak256(withArgs), 1n, '0x'))
    await manage(oracle.inRelease02('AssertionAdded', fetched.address, assertionId, 2n))
    await eventually(() => expect(net.bestBid()).toBeDefined())
    await net.propose()
    for (const [answer, words] of [
      [undefined, /did not come from the DA server.*not found/],
      [await stored(assertionId, creation('Endless'), '0x', prover), /does not hash to that ID/],
      [await stored(assertionId, code, '0x', stranger), /not signed by the prover/],
    ]) {
      held[assertionId] = answer
      const refusals = () => net.logs.filter(({ data }) => data?.code === 'RULES_UNAVAILABLE').map(({ msg }) => msg)
      await eventually(async () => {
        expect((await net.propose()).value).toBeUndefined()
        expect(refusals().at(-1)).toMatch(words)
      })
    }
    held[assertionId] = await stored(assertionId, code, '0x', prover)
    await eventually(() => expect(net.bestBid()).toBeDefined())
    expect(await takeover(fetched)).toEqual(keptOutBy(assertionId))
    await manage(oracle.inRelease02('AssertionRemoved', fetched.address, assertionId, 1n))
    expect(await takeover(fetched)).toBe('landed')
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
