export type BackOff = {
  /** The pause after the first failure. It doubles with each further one. */
  readonly firstMs: number
  readonly longestMs: number
  /** Takes up to half off each pause at random, so that peers that failed together do not all try again together. */
  readonly jitter?: boolean
}

/**
 * How long to wait after `failures` failures in a row, counted from 1.
 *
 * @example
 * await sleep(backOffMs(++failures, { firstMs: 250, longestMs: 5000 }))
 */
export function backOffMs(failures: number, { firstMs, longestMs, jitter }: BackOff): number {
  const pauseMs = Math.min(longestMs, firstMs * 2 ** Math.max(0, failures - 1))
  return jitter ? Math.round(pauseMs * (1 - Math.random() / 2)) : pauseMs
}
