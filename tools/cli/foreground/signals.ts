const SIGNALS = ['SIGTERM', 'SIGINT'] as const

/** Aborts at the first SIGTERM or SIGINT. A second one ends the process at once. */
export function untilSignal(): AbortSignal {
  const stop = new AbortController()
  const drain = (): void => {
    for (const name of SIGNALS) process.off(name, drain)
    stop.abort()
  }
  for (const name of SIGNALS) process.on(name, drain)
  process.stdout.on('error', () => {})
  return stop.signal
}
