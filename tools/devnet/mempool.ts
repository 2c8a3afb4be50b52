// Transactions that were sent to the devnet's node in the open.

import { type Hex, RPC_CODES, RpcError } from 'redoubt/module'
import type { BlobSidecar } from '../../ethereum/execution/blobs.js'
import { transactionProblem } from '../../ethereum/execution/intrinsic-gas.js'
import { checkBlobSidecar } from '../../ethereum/execution/kzg.js'
import type { Transaction } from '../../ethereum/execution/transactions.js'
import { EXECUTION_FORKS } from '../../ethereum/forks/forks.js'
import type { Executor } from '../../modules/builder/evm/executor.js'
import { type Account, State } from '../../modules/builder/evm/state.js'
import type { Chain } from './chain.js'
import { BLOBS } from './genesis.js'

const MAX_TRANSACTIONS = 10_000

export type Pending = { readonly transaction: Transaction; readonly sidecar: BlobSidecar | undefined }

const refuse = (message: string): RpcError => new RpcError(RPC_CODES.refused, message)

export class Mempool {
  onAdded: (hash: Hex) => void = () => {}
  readonly #chain: Chain
  /** By sender and nonce. */
  readonly #pending = new Map<string, Pending>()

  constructor(chain: Chain) {
    this.#chain = chain
  }

  get size(): number {
    return this.#pending.size
  }

  withHash(hash: string): Pending | undefined {
    return [...this.#pending.values()].find(({ transaction }) => transaction.hash === hash.toLowerCase())
  }

  async nextNonce(address: Hex): Promise<bigint> {
    let { nonce } = await this.#account(address)
    while (this.#pending.has(`${address}/${nonce}`)) nonce++
    return nonce
  }

  /** Its refusals have geth's words, which wallets look for. */
  async add({ transaction, sidecar: given }: Pending): Promise<void> {
    const { from, nonce, hash, chainId = this.#chain.id, maxFee, maxTip, gasLimit, value, blobHashes } = transaction
    const problem =
      chainId === this.#chain.id
        ? transactionProblem(transaction, EXECUTION_FORKS[this.#chain.fork])
        : `is for chain ${chainId}`
    if (problem) throw refuse(`the transaction ${problem}`)
    const sidecar = given && (await checkBlobSidecar(given, EXECUTION_FORKS[this.#chain.fork].blobs.sidecarVersion))
    if (blobHashes && !sidecar) throw refuse('the transaction lacks a valid sidecar')
    const account = await this.#account(from)
    const former = this.#pending.get(`${from}/${nonce}`)?.transaction
    if (nonce < account.nonce) throw refuse(`nonce too low: next nonce ${account.nonce}, tx nonce ${nonce}`)
    if (account.balance < value + gasLimit * maxFee) throw refuse('insufficient funds for gas * price + value')
    if (former?.hash === hash) throw refuse('already known')
    if (former && (maxFee * 10n < former.maxFee * 11n || maxTip * 10n < former.maxTip * 11n))
      throw refuse('replacement transaction underpriced')
    if (!former && this.size >= MAX_TRANSACTIONS) throw refuse(`txpool is full, at the limit of ${MAX_TRANSACTIONS}`)
    this.#pending.set(`${from}/${nonce}`, { transaction, sidecar })
    this.onAdded(hash)
  }

  async dropMined(): Promise<void> {
    for (const [key, { transaction }] of this.#pending) {
      if (transaction.nonce < (await this.#account(transaction.from)).nonce) this.#pending.delete(key)
    }
  }

  /** Those that are valid one after another on the head, in the order of their nonces. */
  async select(executor: Executor, gasLimit: bigint): Promise<Pending[]> {
    const { head } = this.#chain
    const state = new State(this.#chain.stateAfter(head))
    const env = { ...this.#chain.envOf(head), number: head.number + 1n, baseFee: head.block.header.calcNextBaseFee() }
    const chosen: Pending[] = []
    let gas = 0n
    let blobs = 0
    for (const pending of [...this.#pending.values()].sort((a, b) =>
      Number(a.transaction.nonce - b.transaction.nonce),
    )) {
      const { transaction } = pending
      const more = transaction.blobHashes?.length ?? 0
      if (gas + transaction.gasLimit > gasLimit || blobs + more > BLOBS.max) continue
      if ('invalid' in (await executor.run(state, env, transaction))) continue
      chosen.push(pending)
      gas += transaction.gasLimit
      blobs += more
    }
    return chosen
  }

  #account(address: Hex): Promise<Account> {
    return this.#chain.stateAfter(this.#chain.head).load(address) as Promise<Account>
  }
}
