// Which fork a slot is in.
import { CodedError } from '../../base/coded-error.js'
import { chainName, type PartialChain } from './chains.js'
import { FORK_NAMES, FORKS, type Fork, type ForkName } from './forks.js'

/** A later fork begins only where a schedule says so. This is a name, so that a new fork moves no chain by itself. */
const UNSCHEDULED_FORK: ForkName = 'fulu'

/**
 * The forks that a slot may be in, newest first: one if the schedule is known, and none before Deneb. A chain that
 * does not give its whole schedule leaves several, of which none is later than Fulu.
 */
export function forksAt({ forkSlots }: PartialChain, slot: number): ForkName[] {
  const begun = FORK_NAMES.findLastIndex((fork) => (forkSlots[fork] ?? Infinity) <= slot)
  const next = FORK_NAMES.findIndex((fork) => (forkSlots[fork] ?? -1) > slot)
  const end = Math.max(begun, FORK_NAMES.indexOf(UNSCHEDULED_FORK)) + 1
  return FORK_NAMES.slice(Math.max(begun, 0), next === -1 ? end : Math.min(next, end)).reverse()
}

/** Why a module that speaks only `spoken` cannot serve a slot, as whole sentences. Undefined if it can. */
export function forkProblem(chain: PartialChain, slot: number, spoken: readonly ForkName[]): string | undefined {
  const [name] = forksAt(chain, slot)
  if (name && spoken.includes(name)) return undefined
  const found = name ? `in ${name}` : `before ${FORK_NAMES[0]}`
  return `On ${chainName(chain)}, slot ${slot} is ${found}; the supported forks are ${spoken.join(', ')}. Check the chain, or use a release that has that fork.`
}

/**
 * The record of a slot's fork. Throws `FORK_UNSUPPORTED` unless it is one of `spoken`, so the result has only those
 * forks' types. A chain with no schedule is in Fulu.
 *
 * @example
 * const { gas, blobs } = forkAt(chainSchema.parse('mainnet'), 13_200_000, ['electra', 'fulu'])
 */
export function forkAt<Name extends ForkName>(chain: PartialChain, slot: number, spoken: readonly Name[]): Fork<Name> {
  const [name] = forksAt(chain, slot)
  const found = spoken.find((each) => each === name)
  if (found) return FORKS[found]
  throw new CodedError('FORK_UNSUPPORTED', String(forkProblem(chain, slot, spoken)))
}
