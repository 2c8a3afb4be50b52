import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs } from '../../base/back-off.js'
import { readOwnRoot } from '../own-root.js'
import type { Platform } from '../platform/platform.js'
import { checkMachine } from '../tdx/machine-checks.js'
import { parseQuote } from '../tdx/quote.js'
import { INTEL_ROOT } from '../tdx/root.js'
import { INTEL_SERVICE, serviceBase } from './service.js'
import { expiryOf, familyOf, fetchChecked, REFRESH_AFTER_MS } from './source.js'

const RETRY = { firstMs: 1000, longestMs: 10 * 60_000 } as const

export type RefreshOptions = {
  /** Intel's service unless given. */
  readonly pccs: string | undefined
  /** Ends the refreshing. */
  readonly signal: AbortSignal
  /** `expires` is in milliseconds. */
  onCollateral(expires: number): void
  onFailure(error: unknown): void
}

/** Daily, and sooner once half of what is left of the collateral's life is less than that. */
function pauseMs(expires: number, failures: number): number {
  const planned = failures > 0 ? backOffMs(failures, RETRY) : REFRESH_AFTER_MS
  const left = expires - Date.now()
  return Math.max(RETRY.firstMs, left > 0 ? Math.min(planned, left / 2) : Math.min(planned, RETRY.longestMs))
}

/**
 * `platform`, with collateral that is fetched again ahead of its expiry. `quote` is any TDX quote of its own, and tells which
 * machine this is. Resolves after the first attempt, which may have failed.
 */
export async function withFreshCollateral(
  platform: Platform,
  quote: Uint8Array,
  options: RefreshOptions,
): Promise<Platform> {
  const { pccs = INTEL_SERVICE, signal } = options
  const url = serviceBase(pccs)
  const anchor = platform.trustRoot === undefined ? INTEL_ROOT : readOwnRoot(platform.trustRoot)
  const context = () => ({ anchor, certificates: new Map(), collateral: new Map(), machines: new Map() })
  const family = familyOf(checkMachine(parseQuote(quote), context()))
  let { collateral } = platform.endorsements()
  let expires = collateral ? expiryOf(collateral, context()) : 0
  let failures = 0

  const refresh = async (): Promise<void> => {
    try {
      ;({ collateral, expires } = await fetchChecked(family, { url, signal }, context()))
      failures = 0
    } catch (error) {
      failures++
      if (!signal.aborted) options.onFailure(error)
    }
    if (collateral) options.onCollateral(expires)
  }
  await refresh()
  void (async () => {
    while (await sleep(pauseMs(expires, failures), true, { signal, ref: false }).catch(() => false)) await refresh()
  })()
  return {
    ...platform,
    measure: (log) => platform.measure(log),
    quote: (reportData) => platform.quote(reportData),
    endorsements: () => ({ ...platform.endorsements(), ...(collateral && { collateral }) }),
  }
}
