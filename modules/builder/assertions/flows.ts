// Whether a token's net flow through an adopter has passed a threshold in a rolling window.
import type { Hex } from 'redoubt/module'
import type { Flow, Trigger } from './assertion-set.js'
import type { Transfer } from './executed-transaction.js'

const BUCKET_SECONDS = 10n
const BPS = 10_000n

/** As `outflowContext` and `inflowContext` give it, after the token. */
export type Breach = readonly [net: bigint, gross: bigint, bps: bigint, held: bigint, start: bigint, end: bigint]

/** The window moves in whole buckets. */
export const windowStart = (time: bigint, seconds: bigint): bigint =>
  time > seconds ? ((time - seconds) / BUCKET_SECONDS) * BUCKET_SECONDS : 0n

export function flowOf(transfers: readonly Transfer[], adopter: Hex, token: Hex, time: bigint): Flow {
  const moved = transfers.filter((each) => each.token === token && each.from !== each.to)
  const sum = (side: 'from' | 'to'): bigint =>
    moved.reduce((total, each) => (each[side] === adopter ? total + each.value : total), 0n)
  return { time, inward: sum('to'), outward: sum('from') }
}

/**
 * `flows` end with the transaction's own, and `balance` is after it. One that flows the other way breaches nothing, so
 * that a tripped breaker does not stop a refill.
 */
export function findBreach({ on, window }: Trigger, flows: readonly Flow[], balance: bigint): Breach | undefined {
  const own = flows.at(-1)
  const net = ({ inward, outward }: Flow): bigint => (on === 'outflow' ? outward - inward : inward - outward)
  if (!window || !own || net(own) <= 0n) return undefined
  let start = windowStart(own.time, window.seconds)
  const within = flows.filter(({ time }) => time >= start)
  let held = within.reduce((sum, { inward, outward }) => sum + outward - inward, balance)
  // Nothing is a share of nothing, so for a new adopter the window opens once it holds some.
  for (let first = within[0]; first && held <= 0n; first = within[0]) {
    held += first.inward - first.outward
    start = first.time
    within.shift()
  }
  const total = within.reduce((sum, flow) => sum + net(flow), 0n)
  if (held <= 0n || total * BPS <= held * window.bps) return undefined
  const gross = within.reduce((sum, flow) => sum + (on === 'outflow' ? flow.outward : flow.inward), 0n)
  return [total, gross, (total * BPS) / held, held, start, start + window.seconds]
}
