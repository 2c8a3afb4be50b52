// The forks that the builder speaks, and which of them a block is in.
import { type Chain, type Fork, forkAt, forkProblem } from 'redoubt/ethereum'
import { RPC_CODES, RpcError } from 'redoubt/module'

export const SPOKEN_FORKS = ['electra', 'fulu'] as const

export type SpokenFork = Fork<(typeof SPOKEN_FORKS)[number]>

/** Throws `FORK_UNSUPPORTED` for a block in any other fork. */
export function forkAtTime(chain: Chain, timestamp: bigint | number): SpokenFork {
  const slot = Math.floor((Number(timestamp) - (chain.genesisTime ?? 0)) / chain.slotSeconds)
  return forkAt(chain, Math.max(0, slot), SPOKEN_FORKS)
}

/** The last spoken fork in the chain's schedule, begun or not. Throws `FORK_UNSUPPORTED` if it has none. */
export function lastSpokenFork(chain: Chain): SpokenFork {
  const starts = Object.values(chain.forkSlots).filter((slot) => slot < Number.MAX_SAFE_INTEGER)
  const isSpoken = (slot: number): boolean => forkProblem(chain, slot, SPOKEN_FORKS) === undefined
  return forkAt(chain, starts.findLast(isSpoken) ?? 0, SPOKEN_FORKS)
}

/** What a sender is told. `problem` is the message of a `FORK_UNSUPPORTED`. */
export function forkRefusal(problem: string): RpcError {
  return new RpcError(RPC_CODES.refused, `This builder lacks the fork of that block. ${problem}`)
}
