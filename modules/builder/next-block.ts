// The block that orders are taken for.
import type { Chain, ExecutionBlock, SlotAttributes } from 'redoubt/ethereum'
import { type Clock, messageOf, RPC_CODES, RpcError } from 'redoubt/module'
import { nextTimestamp } from './chain-view.js'
import { forkAtTime, forkRefusal, type SpokenFork } from './forks.js'

export type Target = { readonly number: bigint; readonly fork: SpokenFork }

export class NextBlock {
  /** The beacon node's latest word on it. */
  announced: SlotAttributes | undefined
  readonly #chain: Chain
  readonly #clock: Pick<Clock, 'now'>
  #next: { readonly number: bigint; readonly timestamp: number } | undefined
  #onKnown = (): void => {}
  /** Resolves once the node has given a head. */
  readonly isKnown = new Promise<void>((resolve) => {
    this.#onKnown = resolve
  })

  constructor(chain: Chain, clock: Pick<Clock, 'now'>) {
    this.#chain = chain
    this.#clock = clock
  }

  setHead(head: ExecutionBlock): void {
    this.#next = { number: head.number + 1n, timestamp: Number(nextTimestamp(this.#chain, head)) }
    this.#onKnown()
  }

  /** Throws what a sender is told, if no order can be taken for it. */
  target(): Target {
    if (!this.#next) throw new RpcError(RPC_CODES.refused, 'The builder has not reached its node yet')
    try {
      return { number: this.#next.number, fork: this.#fork() }
    } catch (error) {
      throw forkRefusal(messageOf(error))
    }
  }

  /** Undefined in a fork that the builder lacks. */
  get spokenFork(): SpokenFork | undefined {
    try {
      return this.#fork()
    } catch {
      return undefined
    }
  }

  /** The head alone can mislead: slots are missed, and a node that lacks a fork stops at the last block before it. */
  #fork(): SpokenFork {
    const timestamp = Math.max(this.#next?.timestamp ?? 0, this.announced?.timestamp ?? 0, this.#clock.now() / 1000)
    return forkAtTime(this.#chain, timestamp)
  }
}
