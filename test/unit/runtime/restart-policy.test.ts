import { expect, test } from 'vitest'
import { countFailure, restartDelayMs } from '../../../runtime/host/supervision/restart-policy.js'

// The threat model gives this as the bound on what a module without the logs grant can say through its exits.
test('however it times its exits, a module cannot keep up more than ten a minute', () => {
  const rates = Array.from({ length: 20 }, (_, quickExits) => {
    // One run that is just long enough to wipe out the failures before it, and then exits at once.
    let upMs = 0
    while (countFailure(5, upMs) > 1) upMs += 100
    let failures = countFailure(5, upMs)
    let cycleMs = upMs + restartDelayMs(failures)
    for (let exit = 0; exit < quickExits; exit++) {
      failures = countFailure(failures, 0)
      cycleMs += restartDelayMs(failures)
    }
    return ((quickExits + 1) * 60_000) / cycleMs
  })
  expect(Math.max(...rates)).toBeLessThanOrEqual(10)
})
