export type LogOnce = {
  /** Reports `problem`, unless it is the one that was reported last. */
  report(problem: string): void
  /** Says that things work again, so that the next problem is reported. True if there was a problem. */
  clear(): boolean
}

/**
 * Keeps a problem that lasts from filling the log.
 *
 * @example
 * const outage = logOnce((problem) => log.warn(`The node does not answer: ${problem}`))
 * await poll().then(outage.clear, (error) => outage.report(error.message))
 */
export function logOnce(write: (problem: string) => void): LogOnce {
  let last: string | undefined
  return {
    report(problem) {
      if (problem !== last) write(problem)
      last = problem
    },
    clear() {
      const hadProblem = last !== undefined
      last = undefined
      return hadProblem
    },
  }
}
