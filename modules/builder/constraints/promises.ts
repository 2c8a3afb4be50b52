import type { GatewayPromise } from 'redoubt/gateway'
import type { Hex } from 'redoubt/module'
import { type ConstrainedTransaction, readConstraint } from './constrained-transaction.js'

/** What a gateway in this enclave has promised, known before its cut-off and kept through its restarts. */
export class GatewayPromises {
  onChange: () => void = () => {}
  version = 0
  readonly #bySlot = new Map<number, Map<Hex, ConstrainedTransaction>>()
  #asked: { readonly slot: number; readonly laterSenders: ReadonlySet<Hex> } | undefined

  add(promise: GatewayPromise): void {
    const promised = readConstraint(promise)
    const { slot, transaction } = promised
    const known = this.#bySlot.get(slot) ?? new Map<Hex, ConstrainedTransaction>()
    if (known.has(transaction.hash)) return
    this.#bySlot.set(slot, known.set(transaction.hash, promised))
    // One more of a sender that is already held back changes nothing for the block in hand.
    if (this.#asked && slot > this.#asked.slot && this.#asked.laterSenders.has(transaction.from)) return
    this.version++
    this.onChange()
  }

  /** Those of `slot`, in order, and the senders whose nonces are spoken for after it. Earlier slots are forgotten. */
  at(slot: number): { own: ConstrainedTransaction[]; laterSenders: ReadonlySet<Hex> } {
    for (const each of this.#bySlot.keys()) if (each < slot) this.#bySlot.delete(each)
    const later = [...this.#bySlot].flatMap(([each, transactions]) => (each > slot ? [...transactions.values()] : []))
    this.#asked = { slot, laterSenders: new Set(later.map(({ transaction }) => transaction.from)) }
    return { own: [...(this.#bySlot.get(slot)?.values() ?? [])], laterSenders: this.#asked.laterSenders }
  }
}
