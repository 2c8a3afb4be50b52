import type { Hex } from 'redoubt/module'
import type { Chain } from '../forks/chains.js'
import type { Delegation, Signed } from './messages.js'
import { fabricRoots, isSealedBy } from './roots.js'

/** Why a signed delegation does not bind `proposer` in `slot`, if it does not. */
export function delegationProblem(
  signed: Signed<Delegation>,
  chain: Chain,
  slot: number,
  proposer: Hex | undefined,
): string | undefined {
  const { message } = signed
  if (message.slot !== slot) return `it is for slot ${message.slot}, and not ${slot}`
  if (message.proposer !== proposer) return `it is not from the proposer of slot ${slot}`
  if (BigInt(message.committer) === 0n) return 'its committer is the zero address'
  try {
    return isSealedBy(proposer, chain, fabricRoots.delegation(message), signed)
      ? undefined
      : "its signature is not its proposer's"
  } catch {
    return 'its delegate is not a BLS public key'
  }
}
