// Filling a block, against ethereumjs as it comes and against geth, and how the cost grows with the pool.
import assert from 'node:assert'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { createBlock } from '@ethereumjs/block'
import { createCustomCommon, Hardfork, Mainnet } from '@ethereumjs/common'
import { Caches, MerkleStateManager } from '@ethereumjs/statemanager'
import { createTxFromRLP } from '@ethereumjs/tx'
import { Account, createAddressFromString } from '@ethereumjs/util'
import { createVM, runTx } from '@ethereumjs/vm'
import { startDevnet } from 'redoubt/devnet'
import { concat, keccak256, pad, toBytes, toHex } from 'viem'
import { readTransaction } from '../../modules/builder/orders/bundle.js'
import { buildFrom, CHAIN_ID, newPool, openAssembler } from '../support/assembler.js'
import { startGeth } from '../support/geth.js'
import { ALLOC, addressAt, TOKEN } from '../support/orders.js'
import { KINDS, makeTransactions } from './builder-orders.js'
import { median, type Row } from './measure.js'

const ROUNDS = 3
const RICH = 10n ** 24n
const ZERO = toHex(0, { size: 32 })
const balanceSlot = (holder) => keccak256(concat([pad(holder), ZERO]))

setFlagsFromString('--expose-gc')
const collect = runInNewContext('gc')
const heldBytes = (): number => {
  // Buffers are freed only by the pass after the one that finds them dead.
  collect()
  collect()
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

async function ours(list) {
  const funded = new Set(list.map(({ from }) => `${TOKEN}${balanceSlot(from).slice(2)}`))
  const assembler = await openAssembler({ storage: (key) => (funded.has(key) ? RICH : 0n) })
  const before = heldBytes()
  const began = performance.now()
  const { pool, intake } = newPool()
  for (const { raw } of list) await intake.addTransaction(readTransaction(raw, 'raw'))
  const { block } = await buildFrom(assembler, pool.ordersFor(1n))
  const ms = performance.now() - began
  return { ms, bytes: heldBytes() - before, gas: block.transactions.at(-2).gas, kept: [pool, assembler] }
}

/** By `runTx`. Its own block builder copies the whole block for each transaction, and is many times slower. */
async function ethereumjs(list) {
  const common = createCustomCommon({ chainId: CHAIN_ID }, Mainnet, { hardfork: Hardfork.Shanghai })
  const vm = await createVM({ common, stateManager: new MerkleStateManager({ common, caches: new Caches() }) })
  const token = createAddressFromString(TOKEN)
  await vm.stateManager.checkpoint()
  await vm.stateManager.putCode(token, toBytes(ALLOC[TOKEN].code))
  for (const { from } of list) {
    await vm.stateManager.putAccount(createAddressFromString(from), new Account(0n, RICH))
    await vm.stateManager.putStorage(token, toBytes(balanceSlot(from)), toBytes(RICH))
  }
  await vm.stateManager.commit()
  const block = createBlock({ header: { gasLimit: 60_000_000n, baseFeePerGas: 10n ** 9n } }, { common })
  const began = performance.now()
  let gas = 0n
  for (const { raw } of list)
    gas += (await runTx(vm, { block, tx: createTxFromRLP(toBytes(raw), { common }) })).totalGasSpent
  return { ms: performance.now() - began, gas }
}

async function gethFor(list) {
  const storage = Object.fromEntries(list.map(({ from }) => [balanceSlot(from), toHex(RICH, { size: 32 })]))
  const alloc = {
    ...Object.fromEntries(list.map(({ from }) => [from, { balance: toHex(RICH) }])),
    [TOKEN]: { ...ALLOC[TOKEN], storage },
  }
  const found = { genesis: undefined }
  const builderSettings = ({ genesis }) => Object.assign(found, { genesis }) && {}
  await (await startDevnet({ manual: true, logLevel: 'error', builderSettings })).close()
  const geth = await startGeth(process.env.GETH_BIN, { ...found.genesis, alloc: { ...found.genesis.alloc, ...alloc } })
  const { hash, timestamp } = await geth.call('eth_getBlockByNumber', 'latest', false)
  const attributes = {
    timestamp: toHex(Number(timestamp) + 12),
    prevRandao: ZERO,
    parentBeaconBlockRoot: ZERO,
    suggestedFeeRecipient: addressAt(99),
    withdrawals: [],
  }
  const run = async () => {
    const began = performance.now()
    const { executionPayload } = await geth.call(
      'testing_buildBlockV1',
      hash,
      attributes,
      list.map(({ raw }) => raw),
      '0x',
    )
    return { ms: performance.now() - began, gas: BigInt(executionPayload.gasUsed) }
  }
  return { run, close: geth.close }
}

/** The median time and memory of each, after a round to warm up. */
async function inTurns(runs) {
  const rounds = []
  for (let round = 0; round <= ROUNDS; round++) {
    rounds.push([])
    for (const run of runs) rounds[round].push({ ...(await run()), kept: undefined })
  }
  const middle = (at, field) => median(rounds.slice(1).map((results) => results[at][field]))
  return runs.map((_, at) => ({ ms: middle(at, 'ms'), bytes: middle(at, 'bytes'), gas: rounds[0][at].gas }))
}

export async function benchBuilder(): Promise<Row[]> {
  const rows: Row[] = []
  for (const [kind, times] of [
    ['transfers', 5],
    ['ERC-20 transfers', 4],
  ] as const) {
    const list = makeTransactions(1000, KINDS[kind])
    const geth = process.env.GETH_BIN ? await gethFor(list) : undefined
    const [own, ...others] = await inTurns([
      () => ours(list),
      () => ethereumjs(list),
      ...(geth ? [geth.run] : []),
    ]).finally(geth?.close)
    for (const [at, { ms, gas }] of others.entries()) {
      assert.equal(gas, own.gas, 'They did not do the same work')
      const [peer, target] = at === 0 ? ['ethereumjs', `≥ ${times}× the speed`] : ['geth', 'none']
      rows.push({
        name: `Fill a block with 1,000 ${kind}`,
        ours: `${own.ms.toFixed(0)} ms`,
        baseline: `${ms.toFixed(0)} ms, ${peer}`,
        ratio: ms / own.ms,
        target,
      })
    }
  }
  const pool = makeTransactions(20_000)
  const [small, large] = await inTurns([() => ours(pool.slice(0, 2000)), () => ours(pool)])
  for (const [what, field, unit, scale] of [
    ['time', 'ms', 'ms', 1],
    ['memory', 'bytes', 'MB', 1e6],
  ] as const) {
    const [ours, baseline] = [large, small].map((each) => `${(each[field] / scale).toFixed(0)} ${unit}`)
    rows.push({
      name: `A pool of 20,000 against 2,000: ${what}`,
      ours,
      baseline,
      ratio: large[field] / small[field],
      target: '≤ 12×',
    })
  }
  return rows
}
