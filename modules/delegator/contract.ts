/**
 * What the delegator tells other modules. It imports no code.
 *
 * @module
 */
import type { Hex } from 'redoubt/module'

/** `delegations` is a stream of `DelegatedSlot`: those to come, and then each new one, before any relay has it. */
export const SERVICES = ['delegations'] as const

export type DelegatedSlot = {
  readonly proposer: Hex
  readonly delegate: Hex
  readonly committer: Hex
  readonly slot: number
  readonly metadata: Hex
}
