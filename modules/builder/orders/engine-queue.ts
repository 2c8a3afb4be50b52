// The dear work that senders ask for. Each queue has a thread of its own, so it delays neither intake nor building.

import { codeOf, messageOf, RPC_CODES, RpcError, serial } from 'redoubt/module'
import type { Engine } from '../engine/engine.js'
import { forkRefusal } from '../forks.js'
import { LIMITS } from '../limits.js'
import { isNodeFailure } from '../node-failures.js'

export class EngineQueue {
  readonly #startEngine: () => Engine
  readonly #waiting: string[] = []
  readonly #inTurn = serial()
  #engine: Engine | undefined

  constructor(startEngine: () => Engine) {
    this.#startEngine = startEngine
  }

  async run<Result>(owner: string, work: (engine: Engine) => Promise<Result>): Promise<Result> {
    if (
      this.#waiting.length >= LIMITS.waitingCalls ||
      this.#waiting.filter((other) => other === owner).length >= LIMITS.callsOfSigner
    ) {
      throw new RpcError(
        RPC_CODES.limit,
        `At the limit of ${LIMITS.callsOfSigner} open simulations for a signer, or ${LIMITS.waitingCalls} in all`,
      )
    }
    this.#waiting.push(owner)
    this.#engine ??= this.#startEngine()
    const engine = this.#engine
    try {
      return await this.#inTurn(() => work(engine))
    } catch (error) {
      throw refusalFor(error) ?? error
    } finally {
      this.#waiting.shift()
    }
  }
}

/** What the sender is told of a failure that is not a fault of the builder's. */
function refusalFor(error: unknown): RpcError | undefined {
  const code = codeOf(error)
  if (code === 'TOO_SLOW')
    return new RpcError(RPC_CODES.limit, `txs: take over the limit of ${LIMITS.callMs} ms to simulate`)
  if (code === 'RULES_UNAVAILABLE')
    return new RpcError(RPC_CODES.refused, "The builder's assertions cannot be loaded for now")
  if (code === 'FORK_UNSUPPORTED') return forkRefusal(messageOf(error))
  return isNodeFailure(error)
    ? new RpcError(RPC_CODES.refused, "The builder's node did not give that state")
    : undefined
}
