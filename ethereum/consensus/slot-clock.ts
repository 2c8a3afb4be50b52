import type { PartialChain } from '../forks/chains.js'

/** When a slot starts, in Unix seconds. Undefined if the chain's genesis time is not known. */
export function slotStartTime({ genesisTime, slotSeconds }: PartialChain, slot: number): number | undefined {
  return genesisTime === undefined ? undefined : genesisTime + slot * slotSeconds
}

/** How far a time, in Unix milliseconds, is into a slot. Negative before it, and undefined without a genesis time. */
export function msIntoSlot(network: PartialChain, slot: number, nowMs: number): number | undefined {
  const start = slotStartTime(network, slot)
  return start === undefined ? undefined : Math.round(nowMs - start * 1000)
}

/**
 * The slot that a time, in Unix seconds, falls in. Before genesis it is 0. A chain whose genesis time is not known
 * counts from 1970, which puts it in the last fork that it schedules.
 */
export function slotAtTime({ genesisTime = 0, slotSeconds }: PartialChain, seconds: number | bigint): number {
  return Math.max(0, Math.floor((Number(seconds) - genesisTime) / slotSeconds))
}
