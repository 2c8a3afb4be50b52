// The entry of an engine's thread, which runs the EVM so that intake never waits behind it.
import { type MessagePort, parentPort } from 'node:worker_threads'
import { LRUCache } from 'lru-cache'
import { checkBlobSidecar } from 'redoubt/ethereum'
import { CodedError, type Hex } from 'redoubt/module'
import type { AssertionSet } from './assertions/assertion-set.js'
import { AssertionChecker } from './assertions/checker.js'
import { createLoader } from './assertions/loading.js'
import { BlockAssembler } from './engine/block-assembler.js'
import { callBundle } from './engine/call-bundle.js'
import { connect } from './engine/channel.js'
import type { ChainFork, EngineFunctions, MainFunctions } from './engine/engine.js'
import { fromRaw } from './engine/node-state.js'
import { screen } from './engine/screening.js'
import { Executor } from './evm/executor.js'
import { ParentState } from './evm/parent-state.js'

/** Orders that are simulated side by side, so that their reads share batches. */
const LANES = 8
const CACHED_PARENTS = 2
const CACHED_VALUES = 1_000_000

const parents = new LRUCache<Hex, ParentState>({ max: CACHED_PARENTS })
const executors = new Map<string, Promise<Executor[]>>()
let assembler: BlockAssembler | undefined
let loader: ReturnType<typeof createLoader> | undefined

const checkerFor = (assertionSet: AssertionSet): AssertionChecker => new AssertionChecker(assertionSet, main.assertion)

function stateAt(blockHash: Hex): ParentState {
  const known = parents.get(blockHash)
  if (known && known.size < CACHED_VALUES) return known
  const parent = new ParentState(async (keys) => (await main.read(blockHash, keys)).map(fromRaw))
  parents.set(blockHash, parent)
  return parent
}

function executorsFor({ chainId, fork }: ChainFork): Promise<Executor[]> {
  const made = executors.get(fork) ?? Promise.all(Array.from({ length: LANES }, () => Executor.create(chainId, fork)))
  executors.set(fork, made)
  return made
}

const functions: EngineFunctions = {
  async warmUp(chainFork) {
    await executorsFor(chainFork)
  },
  async open(plan, assertions) {
    assembler = undefined
    const services = { prove: main.prove, rank: main.rank, checker: assertions && checkerFor(assertions) }
    assembler = await BlockAssembler.open(plan, stateAt(plan.env.parentHash), await executorsFor(plan.env), services)
  },
  build(round) {
    if (!assembler) throw new CodedError('INTERNAL', 'No slot is open.')
    return assembler.build(round)
  },
  async callBundle(env, transactions, assertions) {
    const [executor] = await executorsFor(env)
    const checker = assertions && checkerFor(assertions)
    return callBundle(executor as Executor, checker, stateAt(env.parentHash), env, transactions)
  },
  async screen(terms, transactions, assertions) {
    const [executor] = await executorsFor(terms.env)
    return screen(executor as Executor, checkerFor(assertions), stateAt(terms.env.parentHash), terms, transactions)
  },
  async loadAssertion({ chainId, fork }, creationCode) {
    loader ??= createLoader(chainId, fork)
    return (await loader)(creationCode)
  },
  checkSidecar: checkBlobSidecar,
}

const main = connect<MainFunctions>(parentPort as MessagePort, functions)
