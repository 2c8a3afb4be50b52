// The dear work that senders ask for. Each queue has a thread of its own, so it delays neither intake nor building.
import { RPC_CODES, RpcError } from 'redoubt/module'
import type { Engine } from '../engine/engine.js'
import { LIMITS } from '../limits.js'

export class EngineQueue {
  readonly #startEngine: () => Engine
  readonly #waiting: string[] = []
  #engine: Engine | undefined
  #turn: Promise<unknown> = Promise.resolve()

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
    const result = this.#turn.then(() => work(engine))
    this.#turn = result.catch(() => {}).then(() => this.#waiting.shift())
    return result.catch((error: unknown) => {
      if (Object(error).code === 'TOO_SLOW')
        throw new RpcError(RPC_CODES.limit, `txs: take over the limit of ${LIMITS.callMs} ms to simulate`)
      if (Object(error).code === 'RULES_UNAVAILABLE')
        throw new RpcError(RPC_CODES.refused, "The builder's assertions cannot be loaded for now")
      throw String(Object(error).code).startsWith('NODE_')
        ? new RpcError(RPC_CODES.refused, "The builder's node did not give that state")
        : error
    })
  }
}
