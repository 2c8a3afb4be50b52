import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'

/** What to do when the device is slow, and when the kernel reports a failure. */
export type Advice = { readonly slow: string; readonly failed: string }

/**
 * A call that hangs cannot be cancelled, and holds one of Node's four I/O threads. So the caller is released at the
 * deadline, but the next operation starts only once the kernel has answered.
 */
export function oneAtATime(
  timeoutMs: number,
  advice: Advice,
): <T>(what: string, operation: () => Promise<T>) => Promise<T> {
  const waiting = new Set<() => Promise<void>>()
  let busy = false
  async function drain(): Promise<void> {
    busy = true
    for (const run of waiting) {
      waiting.delete(run)
      await run()
    }
    busy = false
  }
  return (what, operation) =>
    new Promise((resolve, reject) => {
      const run = (): Promise<void> =>
        operation()
          .then(resolve, (error) => reject(deviceError(what, error, advice)))
          .finally(() => clearTimeout(timer))
      const timer = setTimeout(() => {
        waiting.delete(run)
        const message = `${what} took more than the limit of ${timeoutMs} ms. ${advice.slow}`
        reject(new CodedError('DEVICE_TIMEOUT', message))
      }, timeoutMs)
      waiting.add(run)
      if (!busy) void drain()
    })
}

function deviceError(what: string, error: unknown, { failed }: Advice): unknown {
  const code = codeOf(error) ?? ''
  if (error instanceof CodedError && !/^E[A-Z]+$/.test(code)) return error
  const advice = ['EACCES', 'EPERM'].includes(code) ? 'Run the host as root.' : failed
  return new CodedError('DEVICE_FAILED', `${what} failed: ${messageOf(error)}. ${advice}`, { cause: error })
}
