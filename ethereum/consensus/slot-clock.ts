import type { Network } from '../forks/chains.js'

/** When a slot starts, in Unix seconds. Undefined if the chain's genesis time is not known. */
export function slotTime({ genesisTime, slotSeconds }: Network, slot: number): number | undefined {
  return genesisTime === undefined ? undefined : genesisTime + slot * slotSeconds
}

/** How far a time, in Unix milliseconds, is into a slot. Negative before it, and undefined without a genesis time. */
export function msIntoSlot(network: Network, slot: number, nowMs: number = Date.now()): number | undefined {
  const start = slotTime(network, slot)
  return start === undefined ? undefined : Math.round(nowMs - start * 1000)
}

/**
 * The slot that a time, in Unix seconds, falls in. Before genesis it is 0. A chain whose genesis time is not known
 * counts from 1970, which puts it in the last fork that it schedules.
 */
export function slotAtTime({ genesisTime = 0, slotSeconds }: Network, seconds: number | bigint): number {
  return Math.max(0, Math.floor((Number(seconds) - genesisTime) / slotSeconds))
}
