// Follows the parents that slots are announced on.
import type { ExecutionBlock, ExecutionClient } from 'redoubt/ethereum'
import { CodedError, type Hex, type Log } from 'redoubt/module'

const CATCH_UP_BLOCKS = 8

/** `blocks` are those that were not seen before, oldest first. The last is the head. */
type OnHead = (head: ExecutionBlock, blocks: readonly ExecutionBlock[]) => void

export class HeadFollower {
  readonly #node: Pick<ExecutionClient, 'block'>
  readonly #log: Log
  readonly #onHead: OnHead
  #head: ExecutionBlock | undefined

  constructor(node: Pick<ExecutionClient, 'block'>, log: Log, onHead: OnHead) {
    this.#node = node
    this.#log = log
    this.#onHead = onHead
  }

  /** Makes this block the head, and gives it. */
  async moveTo(hash: Hex): Promise<ExecutionBlock> {
    const last = this.#head
    if (last?.hash === hash) return last
    const head = await this.#node.block(hash)
    if (!head) throw new CodedError('PARENT_UNKNOWN', `The node does not have the parent block ${hash} yet.`)
    const unseen = [head]
    let oldest = head
    while (last && oldest.number > last.number + 1n && unseen.length < CATCH_UP_BLOCKS) {
      oldest = (await this.#node.block(oldest.parentHash)) ?? last
      unseen.unshift(oldest)
    }
    if (last && oldest.parentHash !== last.hash && oldest.number <= last.number + 1n)
      this.#log.warn('The chain was reorganised', { from: last.hash, to: hash, number: head.number })
    this.#head = head
    this.#onHead(head, unseen)
    return head
  }
}
