import type { Block } from '@ethereumjs/block'
import type { RunTxResult } from '@ethereumjs/vm'
import type { Hex } from 'redoubt/module'
import { toHex } from '../../base/bytes.js'
import type { Transaction } from '../../ethereum/execution/transactions.js'

/** What is kept of a transaction's run. */
export type Result = Pick<RunTxResult, 'receipt' | 'totalGasSpent' | 'minerValue' | 'blobGasUsed'> & {
  readonly hasFailed: boolean
  readonly created: Hex | undefined
}

export type Body = {
  readonly block: Block
  readonly transactions: readonly Transaction[]
  readonly results: readonly Result[]
  /** EIP-7685's, without the empty ones. */
  readonly requests: readonly Hex[]
}

export function resultOf({ receipt, totalGasSpent, minerValue, blobGasUsed, ...run }: RunTxResult): Result {
  const hasFailed = run.execResult.exceptionError !== undefined
  const created = run.createdAddress?.toString()
  return { receipt, totalGasSpent, minerValue, blobGasUsed, hasFailed, created }
}

export class ChainBlock {
  readonly hash: Hex
  readonly number: bigint
  readonly parent: ChainBlock | undefined
  #body: Body | ((hash: Hex) => Body)

  constructor(parent: ChainBlock | undefined, body: Body) {
    this.hash = toHex(body.block.hash())
    this.number = body.block.header.number
    this.parent = parent
    this.#body = body
  }

  get body(): Body {
    return typeof this.#body === 'function' ? this.#body(this.hash) : this.#body
  }

  get block(): Block {
    return this.body.block
  }

  get transactions(): Body['transactions'] {
    return this.body.transactions
  }

  get results(): Body['results'] {
    return this.body.results
  }

  /** From now on, its body is asked for when it is needed. */
  shelve(fetch: (hash: Hex) => Body): void {
    this.#body = fetch
  }
}
