import type { GatewayPromise } from 'redoubt/gateway'
import type { Context, Hex } from 'redoubt/module'
import { subscribe } from 'redoubt/module'
import type { Settings } from '../settings.js'
import { type Bound, readBound } from './constrained-transaction.js'

/** What a gateway in this enclave has promised, known before its cut-off and kept through its restarts. */
export class Promises {
  onChange: () => void = () => {}
  version = 0
  readonly #bySlot = new Map<number, Map<Hex, Bound>>()
  #asked: { readonly slot: number; readonly laterSenders: ReadonlySet<Hex> } | undefined

  constructor({ bus, settings: { gateway } }: Context<Settings>) {
    if (gateway === undefined) return
    void subscribe<GatewayPromise>(bus, `${gateway}.promises`, (promise) => {
      const bound = readBound(promise)
      const known = this.#bySlot.get(bound.slot) ?? new Map<Hex, Bound>()
      if (known.has(bound.transaction.hash)) return
      this.#bySlot.set(bound.slot, known.set(bound.transaction.hash, bound))
      // One more of a sender that is already held back changes nothing for the block in hand.
      if (this.#asked && bound.slot > this.#asked.slot && this.#asked.laterSenders.has(bound.transaction.from)) return
      this.version++
      this.onChange()
    })
  }

  /** Those of `slot`, in order, and the senders whose nonces are spoken for after it. Earlier slots are forgotten. */
  at(slot: number): { own: Bound[]; laterSenders: ReadonlySet<Hex> } {
    for (const each of this.#bySlot.keys()) if (each < slot) this.#bySlot.delete(each)
    const later = [...this.#bySlot].flatMap(([each, bounds]) => (each > slot ? [...bounds.values()] : []))
    this.#asked = { slot, laterSenders: new Set(later.map(({ transaction }) => transaction.from)) }
    return { own: [...(this.#bySlot.get(slot)?.values() ?? [])], laterSenders: this.#asked.laterSenders }
  }
}
