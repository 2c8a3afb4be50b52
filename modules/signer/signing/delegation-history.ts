// Slashing protection: no key signs two different delegations for one slot.
import { CodedError, type Hex, type Store, serial } from 'redoubt/module'
import { explainFull, FORMAT, listStored, PREFIXES } from '../stored.js'

/** Twice the furthest that a proposer is known ahead. */
const SLOTS_KEPT = 128

/** Slots below `floor` are forgotten, and so refused. */
type History = { readonly floor: number; readonly roots: readonly (readonly [slot: number, root: Hex])[] }

export class DelegationHistory {
  readonly #store: Store
  readonly #byKey = new Map<Hex, History>()
  readonly #inTurn = serial()

  constructor(store: Store) {
    this.#store = store
  }

  async load(): Promise<void> {
    for await (const [key, { floor, roots }] of listStored<History>(this.#store, PREFIXES.delegations))
      this.#byKey.set(key as Hex, { floor, roots })
  }

  has(key: Hex): boolean {
    return this.#byKey.has(key)
  }

  /** Throws at once on a conflict. Otherwise the slot is taken from now on, and this resolves when that is on the disk. */
  claim(key: Hex, slot: number, root: Hex): Promise<void> {
    const { floor, roots } = this.#byKey.get(key) ?? { floor: 0, roots: [] }
    const signed = roots.find(([each]) => each === slot)?.[1]
    if (slot < floor || (signed ?? root) !== root) {
      const finding = signed ? 'has delegated' : `has delegated ${SLOTS_KEPT} later slots, and may have delegated`
      throw new CodedError(
        'DELEGATION_CONFLICT',
        `${key} ${finding} slot ${slot} otherwise. A second delegation would be slashable.`,
      )
    }
    const all = [...roots, ...(signed ? [] : [[slot, root] as const])].sort(([a], [b]) => a - b)
    const forgotten = all.at(-SLOTS_KEPT - 1)
    this.#byKey.set(key, { floor: forgotten ? forgotten[0] + 1 : floor, roots: all.slice(-SLOTS_KEPT) })
    // In turn, and each with the history as it then is, so that an older one never lands on a newer.
    const written = this.#inTurn(() =>
      this.#store.put(PREFIXES.delegations + key, { format: FORMAT, ...this.#byKey.get(key) }),
    )
    return written.catch((error: unknown) => Promise.reject(explainFull(error)))
  }
}
