import { vi } from 'vitest'

/** Waits for something that happens on its own. The time limit only turns a hang into a failure. */
export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 25 })

export const failureOf = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a failure, and got ${String(value)}`)),
    (error) => error,
  )
