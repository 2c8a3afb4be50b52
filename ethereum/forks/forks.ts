// The one list of forks. A new one is a name here, its epochs in chains.ts and its types in builder-types.ts.
import type { Network } from './chains.js'

export const FORK_NAMES = ['deneb', 'electra', 'fulu', 'gloas'] as const

export type ForkName = (typeof FORK_NAMES)[number]

/**
 * The forks that a slot may be in, newest first: one if the schedule is known, and none before Deneb. A chain that
 * does not give its whole schedule leaves several.
 */
export function forksAt({ forkSlots }: Network, slot: number): ForkName[] {
  const begun = FORK_NAMES.findLastIndex((fork) => (forkSlots[fork] ?? Infinity) <= slot)
  const next = FORK_NAMES.findIndex((fork) => (forkSlots[fork] ?? -1) > slot)
  return FORK_NAMES.slice(Math.max(begun, 0), next === -1 ? undefined : next).reverse()
}
