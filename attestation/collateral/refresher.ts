import { setTimeout as sleep } from 'node:timers/promises'
import { readEvidence } from '../evidence.js'
import type { Platform } from '../platform/platform.js'
import { checkMachine } from '../tdx/machine-checks.js'
import { parseQuote } from '../tdx/quote.js'
import { INTEL_ROOT } from '../tdx/root.js'
import { readTrustRoot } from '../trust-root.js'
import { expiryOf, familyOf, fetchChecked, REFRESH_AFTER_MS } from './source.js'

const MIN_PAUSE_MS = 1000
const MAX_RETRY_MS = 10 * 60_000

export type RefreshOptions = {
  readonly url: string
  /** Ends the refreshing. */
  readonly signal: AbortSignal
  /** `expires` is in milliseconds. */
  onCollateral(expires: number): void
  onFailure(error: unknown): void
}

/** Daily, and sooner once half of what is left of the collateral's life is less than that. */
function pauseMs(expires: number, failures: number): number {
  const planned = failures > 0 ? Math.min(MAX_RETRY_MS, MIN_PAUSE_MS * 2 ** (failures - 1)) : REFRESH_AFTER_MS
  const left = expires - Date.now()
  return Math.max(MIN_PAUSE_MS, left > 0 ? Math.min(planned, left / 2) : Math.min(planned, MAX_RETRY_MS))
}

/**
 * `platform`, with collateral that is fetched again ahead of its expiry. `evidence` is any of its own, and tells which
 * machine this is. Resolves after the first attempt, which may have failed.
 */
export async function withFreshCollateral(
  platform: Platform,
  evidence: Uint8Array,
  options: RefreshOptions,
): Promise<Platform> {
  const { url, signal } = options
  const parsed = readEvidence(evidence)
  if (parsed.platform === 'nitro') return platform
  const anchor = readTrustRoot(platform.trustRoot) ?? INTEL_ROOT
  const context = () => ({ anchor, certificates: new Map(), collateral: new Map(), machines: new Map() })
  const family = familyOf(checkMachine(parseQuote(parsed.quote), context()))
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
