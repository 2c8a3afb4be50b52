// The entry of an engine's thread, which runs the EVM so that intake never waits behind it.
import { type MessagePort, parentPort } from 'node:worker_threads'
import { LRUCache } from 'lru-cache'
import type { Transaction } from 'redoubt/ethereum'
import { checkSidecar } from 'redoubt/ethereum'
import { CodedError, type Hex } from 'redoubt/module'
import type { Rules } from './assertions/assertion-set.js'
import { Guard } from './assertions/checker.js'
import { createLoader } from './assertions/loading.js'
import { type Round, type SlotPlan, Workshop } from './engine/block-assembler.js'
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
let workshop: Workshop | undefined
let loader: ReturnType<typeof createLoader> | undefined

const guardFor = (rules: Rules): Guard => new Guard(rules, main.assertion)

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
  async warmUp(rules: Pick<BlockEnv, 'chainId' | 'fork'>): Promise<void> {
    await executorsFor(rules)
  },
  async open(plan: SlotPlan, rules: Rules | undefined): Promise<void> {
    workshop = undefined
    const hands = { prove: main.prove, rank: main.rank, guard: rules && guardFor(rules) }
    workshop = await Workshop.open(plan, stateAt(plan.env.parentHash), await executorsFor(plan.env), hands)
  },
  build(round: Round) {
    if (!workshop) throw new CodedError('INTERNAL', 'No slot is open.')
    return workshop.build(round)
  },
  async callBundle(env: BlockEnv, transactions: readonly Transaction[], rules: Rules | undefined) {
    const [executor] = await executorsFor(env)
    return callBundle(executor as Executor, rules && guardFor(rules), stateAt(env.parentHash), env, transactions)
  },
  async screen(terms: ScreeningTerms, transactions: readonly Transaction[], rules: Rules) {
    const [executor] = await executorsFor(terms.env)
    return screen(executor as Executor, guardFor(rules), stateAt(terms.env.parentHash), terms, transactions)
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
