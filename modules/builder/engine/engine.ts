// The main thread's end of an engine. Sockets and the bus are here, and the EVM is there.
import { Worker } from 'node:worker_threads'
import type { ProofRequest } from 'redoubt/flashtestation'
import type { Hex } from 'redoubt/module'
import type { Assertion } from '../assertions/assertion-set.js'
import type { EngineFunctions } from '../engine-thread.js'
import type { Key } from '../evm/state.js'
import type { Rank } from '../ordering/ranking.js'
import { connect, type Remote } from './channel.js'
import type { RawValue } from './node-state.js'

export type MainFunctions = {
  read(blockHash: Hex, keys: readonly Key[]): Promise<RawValue[]>
  /** Gives call data for the policy. */
  prove(request: ProofRequest): Promise<Hex>
  assertion(id: Hex): Assertion
  rank: Rank
}

export type Engine = Remote<EngineFunctions>

/** The thread's failure is left uncaught, so the host restarts the builder. */
export function startEngine(own: MainFunctions): Engine {
  return connect<EngineFunctions>(new Worker(new URL('./engine-thread.mjs', import.meta.url)), own)
}
