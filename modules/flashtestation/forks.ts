import { type Chain, forkProblem, slotAtTime } from 'redoubt/ethereum'

/** Under Gloas a registration needs more gas than execution may use, and neither it nor a proof has been tried there. */
export const SPOKEN_FORKS = ['deneb', 'electra', 'fulu'] as const

/** Why nothing is registered or proven at this time, in Unix seconds, if that is so. */
export function forkProblemAt(chain: Chain, seconds: number | bigint): string | undefined {
  return forkProblem(chain, slotAtTime(chain, seconds), SPOKEN_FORKS)
}
