// The dear work that senders ask for. Each queue has a thread of its own, so it delays neither intake nor building.
import type { Hex } from 'redoubt/module'
import { nextBaseFee } from '../../ethereum/fees.js'
import { RPC_CODES, RpcError, readParam } from '../../ethereum/json-rpc/server.js'
import type { Sidecar } from '../../ethereum/kzg.js'
import type { ChainView } from '../chain-view.js'
import type { Engine } from '../engine/engine.js'
import { LIMITS } from '../limits.js'
import { callSchema, invalid, readTransactions } from './bundle.js'
import { bundleHashOf } from './identity.js'
import { checkTransaction } from './intake.js'

export type SimulationParts = { readonly view: ChainView; startEngine(): Engine; coinbase(): Hex }

export class Simulations {
  readonly #parts: SimulationParts
  readonly #waiting: string[] = []
  #engine: Engine | undefined
  #turn: Promise<unknown> = Promise.resolve()

  constructor(parts: SimulationParts) {
    this.#parts = parts
  }

  checkSidecar(owner: string, sidecar: Sidecar, version: Sidecar['version']): Promise<Sidecar | undefined> {
    return this.#inTurn(owner, (engine) => engine.checkSidecar(sidecar, version))
  }

  /** `eth_callBundle`. Fees are those of the block after the state's, which is the one that the bundle is for. */
  async callBundle(param: unknown, signer: Hex): Promise<object> {
    const { view, coinbase } = this.#parts
    const given = readParam(callSchema, param)
    const decoded = readTransactions(given.txs)
    for (const [at, each] of decoded.entries()) checkTransaction(each, `txs[${at}]`, view.chain.id, view.head)
    const transactions = decoded.map(({ transaction }) => transaction)
    const { parent, outcome } = await this.#inTurn(signer, async (engine) => {
      const parent = await view.block(typeof given.stateBlockNumber === 'bigint' ? given.stateBlockNumber : 'latest')
      if (!parent) throw invalid('stateBlockNumber', 'the node has no such block')
      const timestamp = given.timestamp ?? parent.timestamp + BigInt(Math.ceil(view.chain.slotSeconds))
      const { env } = await view.envAfter(parent, {
        ...parent,
        timestamp,
        baseFee: nextBaseFee(parent),
        coinbase: coinbase(),
      })
      return {
        parent,
        outcome: await engine.callBundle({ ...env, number: given.blockNumber || env.number }, transactions),
      }
    })
    if ('invalid' in outcome)
      throw new RpcError(RPC_CODES.refused, `txs[${outcome.at}]: the transaction ${outcome.invalid}`)
    return {
      bundleHash: bundleHashOf(transactions.map(({ hash }) => hash)),
      stateBlockNumber: Number(parent.number),
      ...outcome,
    }
  }

  async #inTurn<Result>(owner: string, work: (engine: Engine) => Promise<Result>): Promise<Result> {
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
    this.#engine ??= this.#parts.startEngine()
    const engine = this.#engine
    const result = this.#turn.then(() => work(engine))
    this.#turn = result.catch(() => {}).then(() => this.#waiting.shift())
    return result.catch((error: unknown) => {
      if (Object(error).code === 'TOO_SLOW')
        throw new RpcError(RPC_CODES.limit, `txs: take over the limit of ${LIMITS.callMs} ms to simulate`)
      throw String(Object(error).code).startsWith('NODE_')
        ? new RpcError(RPC_CODES.refused, "The builder's node did not give that state")
        : error
    })
  }
}
