// Flat state: a map of changes with an undo log, over a parent block's state that is read as needed.

import { keccak } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'

export type Code = { readonly bytes: Uint8Array; readonly hash: Uint8Array }
export type Account = { readonly nonce: bigint; readonly balance: bigint; readonly code: Code }

/** An address, for an account, or an address followed by the 64 digits of a slot. */
export type Key = Hex
export type Value = Account | bigint

export const ADDRESS_LENGTH = 42
export const NO_CODE: Code = { bytes: new Uint8Array(), hash: keccak() }
export const NO_ACCOUNT: Account = { nonce: 0n, balance: 0n, code: NO_CODE }

export const hashedCode = (bytes: Uint8Array): Code => (bytes.length === 0 ? NO_CODE : { bytes, hash: keccak(bytes) })
export const slotKey = (address: Hex, slot: bigint): Key => `${address}${slot.toString(16).padStart(64, '0')}`

/** EIP-7702: such code only points at another account's. */
export const isDelegation = ({ bytes }: Code): boolean => bytes.length === 23 && bytes[0] === 0xef && bytes[1] === 1

export type Parent = {
  /** Undefined until it has been loaded. */
  peek(key: Key): Value | undefined
  load(key: Key): Promise<Value>
}

function isSame(a: Value | undefined, b: Value): boolean {
  if (typeof a !== 'object' || typeof b !== 'object') return a === b
  const isSameCode = a.code === b.code || Buffer.compare(a.code.hash, b.code.hash) === 0
  return a.nonce === b.nonce && a.balance === b.balance && isSameCode
}

/** What some work read and wrote. While the reads still hold, doing it again would give the same writes. */
export type Trace = { readonly reads: ReadonlyMap<Key, Value>; readonly writes: ReadonlyMap<Key, Value> }

/** `mark` is the state's just before it. */
export type Write = { readonly key: Key; readonly mark: number; readonly former: Value }

export class State {
  readonly #parent: Parent
  readonly #changes = new Map<Key, Value>()
  readonly #undo: (readonly [Key, Value | undefined])[] = []
  #reads: Map<Key, Value> | undefined

  constructor(parent: Parent) {
    this.#parent = parent
  }

  get changes(): ReadonlyMap<Key, Value> {
    return this.#changes
  }

  async get(key: Key): Promise<Value> {
    const value = this.#changes.get(key) ?? this.#parent.peek(key) ?? (await this.#parent.load(key))
    if (this.#reads && !this.#reads.has(key)) this.#reads.set(key, value)
    return value
  }

  account(address: Hex): Promise<Account> {
    return this.get(address) as Promise<Account>
  }

  /** While tracing, the key must have been read first. */
  set(key: Key, value: Value): void {
    this.#undo.push([key, this.#changes.get(key)])
    this.#changes.set(key, value)
  }

  async credit(address: Hex, wei: bigint): Promise<void> {
    const account = await this.account(address)
    if (wei !== 0n) this.set(address, { ...account, balance: account.balance + wei })
  }

  /** A point that `revert` can go back to. */
  mark(): number {
    return this.#undo.length
  }

  revert(mark: number): void {
    for (const [key, former] of this.#undo.splice(mark).reverse()) {
      if (former === undefined) this.#changes.delete(key)
      else this.#changes.set(key, former)
    }
  }

  keysWrittenSince(mark: number): Key[] {
    return this.#undo.slice(mark).map(([key]) => key)
  }

  /** Each key must have been read first. */
  writesSince(mark: number): Write[] {
    return this.#undo
      .slice(mark)
      .map(([key, former = this.#parent.peek(key) as Value], at) => ({ key, former, mark: mark + at }))
  }

  async trace<Result>(work: () => Promise<Result>): Promise<[Result, Trace]> {
    const mark = this.mark()
    const reads = new Map<Key, Value>()
    this.#reads = reads
    try {
      const result = await work()
      const writes = new Map(this.keysWrittenSince(mark).map((key) => [key, this.#changes.get(key) as Value]))
      return [result, { reads, writes }]
    } finally {
      this.#reads = undefined
    }
  }

  /** Makes a trace's writes if its reads still hold. */
  replay({ reads, writes }: Trace): boolean {
    for (const [key, value] of reads) if (!isSame(this.#changes.get(key) ?? this.#parent.peek(key), value)) return false
    for (const [key, value] of writes) this.set(key, value)
    return true
  }
}
