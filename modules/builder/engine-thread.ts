// The entry of an engine's thread, which runs the EVM so that intake never waits behind it.
import { type MessagePort, parentPort } from 'node:worker_threads'
import { LRUCache } from 'lru-cache'
import type { Transaction } from 'redoubt/ethereum'
import { checkSidecar } from 'redoubt/ethereum'
import { CodedError, type Hex } from 'redoubt/module'
import type { AssertionSet } from './assertions/assertion-set.js'
import { AssertionChecker } from './assertions/checker.js'
import { createLoader } from './assertions/loading.js'
import { BlockAssembler, type Round, type SlotPlan } from './engine/block-assembler.js'
import { callBundle } from './engine/call-bundle.js'
import { connect } from './engine/channel.js'
import type { MainFunctions } from './engine/engine.js'
import { fromRaw } from './engine/node-state.js'
import { type ScreeningTerms, screen } from './engine/screening.js'
import { type BlockEnv, Executor } from './evm/executor.js'
import { ParentState } from './evm/parent-state.js'

/** Orders that are simulated side by side, so that their reads share batches. */
const LANES = 8
const KEPT_PARENTS = 2
const KEPT_VALUES = 1_000_000

const parents = new LRUCache<Hex, ParentState>({ max: KEPT_PARENTS })
const executors = new Map<string, Promise<Executor[]>>()
let assembler: BlockAssembler | undefined
let loader: ReturnType<typeof createLoader> | undefined

const checkerFor = (assertionSet: AssertionSet): AssertionChecker => new AssertionChecker(assertionSet, main.assertion)

function stateAt(blockHash: Hex): ParentState {
  const known = parents.get(blockHash)
  if (known && known.size < KEPT_VALUES) return known
  const parent = new ParentState(async (keys) => (await main.read(blockHash, keys)).map(fromRaw))
  parents.set(blockHash, parent)
  return parent
}

function executorsFor({ chainId, fork }: Pick<BlockEnv, 'chainId' | 'fork'>): Promise<Executor[]> {
  const made = executors.get(fork) ?? Promise.all(Array.from({ length: LANES }, () => Executor.create(chainId, fork)))
  executors.set(fork, made)
  return made
}

/** The caller makes one call at a time, as they share the executors. */
const functions = {
  async warmUp(assertionSet: Pick<BlockEnv, 'chainId' | 'fork'>): Promise<void> {
    await executorsFor(assertionSet)
  },
  async open(plan: SlotPlan, assertionSet: AssertionSet | undefined): Promise<void> {
    assembler = undefined
    const services = { prove: main.prove, rank: main.rank, checker: assertionSet && checkerFor(assertionSet) }
    assembler = await BlockAssembler.open(plan, stateAt(plan.env.parentHash), await executorsFor(plan.env), services)
  },
  build(round: Round) {
    if (!assembler) throw new CodedError('INTERNAL', 'No slot is open.')
    return assembler.build(round)
  },
  async callBundle(env: BlockEnv, transactions: readonly Transaction[], assertionSet: AssertionSet | undefined) {
    const [executor] = await executorsFor(env)
    return callBundle(
      executor as Executor,
      assertionSet && checkerFor(assertionSet),
      stateAt(env.parentHash),
      env,
      transactions,
    )
  },
  async screen(terms: ScreeningTerms, transactions: readonly Transaction[], assertionSet: AssertionSet) {
    const [executor] = await executorsFor(terms.env)
    return screen(executor as Executor, checkerFor(assertionSet), stateAt(terms.env.parentHash), terms, transactions)
  },
  /** It has an EVM of its own, and so may run beside the others. */
  async loadAssertion(chainId: bigint, creationCode: Uint8Array) {
    loader ??= createLoader(chainId)
    return (await loader)(creationCode)
  },
  checkSidecar,
}

export type EngineFunctions = typeof functions

const main = connect<MainFunctions>(parentPort as MessagePort, functions)
