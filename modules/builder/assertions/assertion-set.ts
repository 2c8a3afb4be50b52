// Assertions as plain data, so that they can cross to an engine's thread.
import { keccak } from 'redoubt/ethereum'
import { type Hex, toHex } from 'redoubt/module'
import type { Violation } from '../contract.js'
import { ADDRESS_LENGTH, type Key } from '../evm/state.js'

export const SPECS = ['Legacy', 'Reshiram', 'Experimental'] as const
export type Spec = (typeof SPECS)[number]

export type Trigger = {
  readonly on: 'call' | 'each-call' | 'storage' | 'balance' | 'end' | 'token' | 'outflow' | 'inflow'
  /** A selector, a slot or a token. Without one, any. */
  readonly subject?: Hex | undefined
  /** The selector of the assertion's function. */
  readonly run: Hex
  readonly window?: { readonly bps: bigint; readonly seconds: bigint }
}

export const assertionId = (creationCode: Uint8Array): Hex => toHex(keccak(creationCode))

/** What its constructor left. */
export type Assertion = {
  readonly id: Hex
  readonly spec: Spec
  readonly code: Uint8Array
  readonly storage: ReadonlyMap<Key, bigint>
  readonly triggers: readonly Trigger[]
}

/** With a `refusal` it could not be loaded, and nothing may touch its adopter. */
export type Adoption = Pick<Assertion, 'id' | 'triggers'> & { readonly adopter: Hex; readonly refusal?: string }

/** Of one token, into and out of one adopter. */
export type Flow = { readonly time: bigint; readonly inward: bigint; readonly outward: bigint }

/** The assertions that hold for one block, and what they remember of earlier blocks. */
export type AssertionSet = {
  readonly adoptions: readonly Adoption[]
  /** By `flowKey`, a flow for each earlier block in the longest window, the oldest first. */
  readonly flows: ReadonlyMap<Key, readonly Flow[]>
  /** By `persistentKey`. */
  readonly persistent: ReadonlyMap<Key, bigint>
  /** For one function. */
  readonly gas: bigint
}

/** What assertions write during a block lies in its state, and so is undone with it. No account has such a key. */
export const isVirtualKey = (key: Key): boolean => key[ADDRESS_LENGTH] === '~'
export const flowKey = (adopter: Hex, token: Hex): Key => `${adopter}~flow/${token}`
export const persistentKey = (adopter: Hex, id: Hex, name: string): Key => `${adopter}~kept/${id}/${name}`
export const isPersistent = (key: Key): boolean => isVirtualKey(key) && key.startsWith('~kept', ADDRESS_LENGTH)

/** It continues the sentence "The transaction …". */
export function describeViolation({ id, adopter, function: selector, reason }: Violation): string {
  return `breaks the assertion ${id} of ${adopter}${selector ? `, in its function ${selector}` : ''}: ${reason}`
}
