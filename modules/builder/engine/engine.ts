// The main thread's end of an engine. Sockets and the bus are here, and the EVM is there.
import { Worker } from 'node:worker_threads'
import type { BlobSidecar, Transaction } from 'redoubt/ethereum'
import type { ProofRequest } from 'redoubt/flashtestation'
import type { Finding } from 'redoubt/gateway'
import type { Hex } from 'redoubt/module'
import type { Assertion, AssertionSet } from '../assertions/assertion-set.js'
import type { BlockEnv } from '../evm/executor.js'
import type { Key } from '../evm/state.js'
import type { Rank } from '../ordering/ranking.js'
import type { Built, Round, SlotPlan } from './block-assembler.js'
import type { CallOutcome } from './call-bundle.js'
import { connect, type Remote } from './channel.js'
import type { RawValue } from './node-state.js'
import type { ScreeningTerms } from './screening.js'

/** What the main thread does for an engine. */
export type MainFunctions = {
  read(blockHash: Hex, keys: readonly Key[]): Promise<RawValue[]>
  /** Gives call data for the policy. */
  prove(request: ProofRequest): Promise<Hex>
  assertion(id: Hex): Assertion
  rank: Rank
}

export type ChainFork = Pick<BlockEnv, 'chainId' | 'fork'>

/** What an engine does. Its caller makes one call at a time, as they share the executors. */
export type EngineFunctions = {
  warmUp(chainFork: ChainFork): Promise<void>
  /** Starts a slot, which `build` then makes blocks for. */
  open(plan: SlotPlan, assertions: AssertionSet | undefined): Promise<void>
  build(round: Round): Promise<Built>
  callBundle(
    env: BlockEnv,
    transactions: readonly Transaction[],
    assertions: AssertionSet | undefined,
  ): Promise<CallOutcome>
  screen(terms: ScreeningTerms, transactions: readonly Transaction[], assertions: AssertionSet): Promise<Finding[]>
  /** It has an EVM of its own, and so may run beside the others. */
  loadAssertion(chainFork: ChainFork, creationCode: Uint8Array): Promise<Assertion>
  checkSidecar(sidecar: BlobSidecar, version: BlobSidecar['version']): Promise<BlobSidecar | undefined>
}

export type Engine = Remote<EngineFunctions>

/** The thread's failure is left uncaught, so the host restarts the builder. */
export function startEngine(own: MainFunctions): Engine {
  return connect<EngineFunctions>(new Worker(new URL('./engine-thread.mjs', import.meta.url)), own)
}
