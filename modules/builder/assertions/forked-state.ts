import { ADDRESS_LENGTH, type Key, NO_ACCOUNT, State, type Value } from '../evm/state.js'
import { isVirtualKey } from './assertion-set.js'

export type ReadAt = (key: Key, mark: number) => Promise<Value>

const addressIn = (key: Key): Key => key.slice(0, ADDRESS_LENGTH) as Key

/**
 * An assertion's private copy of the world, which can be switched to any moment of a transaction. What it writes stays
 * with the moment at which it was written, and reaches no block.
 */
export class ForkedState extends State {
  /** A mark of the block's state. */
  active: number
  readonly #own: ReadonlyMap<Key, Value>

  /** Virtual keys and the accounts in `own` are the same at every moment. Those accounts have no storage but what it gives. */
  constructor(own: ReadonlyMap<Key, Value>, readAt: ReadAt, active: number) {
    super({
      peek: (key) => (key.includes('@') || isVirtualKey(key) ? undefined : (own.get(key) ?? 0n)),
      load(scoped) {
        const [key, mark = active] = scoped.split('@')
        return readAt(key as Key, Number(mark))
      },
    })
    this.active = active
    this.#own = own
  }

  /** A world with nothing else in it. */
  static empty(own: ReadonlyMap<Key, Value>): ForkedState {
    return new ForkedState(own, async (key) => (key.length > ADDRESS_LENGTH ? 0n : NO_ACCOUNT), 0)
  }

  override get(key: Key): Promise<Value> {
    return super.get(this.#scoped(key))
  }

  override set(key: Key, value: Value): void {
    super.set(this.#scoped(key), value)
  }

  #scoped(key: Key): Key {
    return isVirtualKey(key) || this.#own.has(addressIn(key)) ? key : `${key}@${this.active}`
  }
}
