import { backOffMs } from '../../../base/back-off.js'

const DELAYS = { firstMs: 100, longestMs: 30_000 }
/** A run this long wipes out the failures before it. */
const STABLE_MS = 30_000
const CRASH_LOOP_FAILURES = 5

/** The number of failures in a row, after a run that stayed up for `upMs`. */
export function countFailure(failures: number, upMs: number): number {
  return upMs >= STABLE_MS ? 1 : failures + 1
}

export function restartDelayMs(failures: number): number {
  return backOffMs(failures, DELAYS)
}

/** A module in a crash loop stays in it through its short runs, so that a health check cannot miss it. */
export function isCrashLoop(failures: number, upMs: number): boolean {
  return failures >= CRASH_LOOP_FAILURES && upMs < STABLE_MS
}
