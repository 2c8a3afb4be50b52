import type { Network } from '../forks/chains.js'

/** When a slot starts, in Unix seconds. Undefined if the chain's genesis time is not known. */
export function slotTime({ genesisTime, slotSeconds }: Network, slot: number): number | undefined {
  return genesisTime === undefined ? undefined : genesisTime + slot * slotSeconds
}

/** Negative before the slot starts. */
export function msIntoSlot(network: Network, slot: number, nowMs: number = Date.now()): number | undefined {
  const start = slotTime(network, slot)
  return start === undefined ? undefined : Math.round(nowMs - start * 1000)
}
