// Version 4 of Intel's Provisioning Certification Service, which a PCCS mirrors.

import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs } from '../../base/back-off.js'
import { readBounded } from '../../base/bounded-read.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { MAX_COLLATERAL_BYTES, readCollateral, type TdxCollateral } from '../tdx/collateral.js'

export const INTEL_SERVICE = 'https://api.trustedservices.intel.com'
/** The distribution point in Intel's root. Only a PCCS serves this CRL beside the rest. */
const INTEL_ROOT_CRL = 'https://certificates.trustedservices.intel.com/IntelSGXRootCA.der'

/** All that is contacted when collateral comes from Intel. */
export const INTEL_HOSTS: readonly string[] = [INTEL_SERVICE, new URL(INTEL_ROOT_CRL).origin]

const ATTEMPTS = 3
const FIRST_PAUSE_MS = 250
const MAX_PAUSE_MS = 5000

/** What selects a machine's collateral. */
export type Family = { readonly fmspc: string; readonly ca: 'platform' | 'processor' }

export type Fetch = (url: string, init: { signal: AbortSignal }) => Promise<Response>

export type Service = {
  readonly url: string
  /** For each attempt. The default is 10 seconds. */
  readonly timeoutMs?: number | undefined
  readonly signal?: AbortSignal | undefined
  readonly fetch?: Fetch | undefined
}

/** Takes a service's address with or without the API's path, as other tools do. */
export function serviceBase(url: string): string {
  if (!URL.canParse(url) || !/^https?:$/.test(new URL(url).protocol)) {
    throw new CodedError('OPTION_INVALID', 'The collateral service must be an http:// or https:// URL.')
  }
  return url.replace(/(\/(sgx|tdx)\/certification\/v4)?\/*$/, '')
}

/** Nothing that it returns is checked yet. */
export async function fetchCollateral({ fmspc, ca }: Family, service: Service): Promise<TdxCollateral> {
  const base = serviceBase(service.url)
  const stop = new AbortController()
  const signal = service.signal ? AbortSignal.any([service.signal, stop.signal]) : stop.signal
  const urls = [
    `${base}/tdx/certification/v4/tcb?fmspc=${fmspc}`,
    `${base}/tdx/certification/v4/qe/identity`,
    `${base}/sgx/certification/v4/pckcrl?ca=${ca}&encoding=der`,
    base === INTEL_SERVICE ? INTEL_ROOT_CRL : `${base}/sgx/certification/v4/rootcacrl`,
  ]
  try {
    const replies = await Promise.all(urls.map((url) => getWithRetries(url, { ...service, signal })))
    return readCollateral(replies.flat())
  } finally {
    stop.abort()
  }
}

/** The body, and the issuer chain from its headers. */
async function getWithRetries(
  url: string,
  { timeoutMs = 10_000, signal, fetch = globalThis.fetch }: Service & { signal: AbortSignal },
): Promise<Uint8Array[]> {
  for (let attempt = 1; ; attempt++) {
    let pauseMs = backOffMs(attempt, { firstMs: FIRST_PAUSE_MS, longestMs: Infinity })
    let problem: string
    let isFinal = attempt === ATTEMPTS
    const timeout = new AbortController()
    const timer = setTimeout(() => timeout.abort(), timeoutMs)
    try {
      const response = await fetch(url, { signal: AbortSignal.any([signal, timeout.signal]) })
      const chains = [...response.headers].filter(([name]) => name.endsWith('issuer-chain'))
      if (response.ok) return [await readAnswer(response), ...chains.map(([, value]) => Buffer.from(value))]
      await response.body?.cancel()
      problem = `it answered ${response.status}${response.status === 404 ? ', so it may not know this machine' : ''}`
      isFinal ||= response.status < 500 && response.status !== 429
      pauseMs = Math.min(MAX_PAUSE_MS, Number(response.headers.get('retry-after')) * 1000 || pauseMs)
    } catch (error) {
      const cause = (error as Error).cause ?? error
      problem = timeout.signal.aborted
        ? `it did not answer within ${timeoutMs} ms`
        : messageOf(cause) || String(codeOf(cause))
      isFinal ||= signal.aborted || error instanceof RangeError
    } finally {
      clearTimeout(timer)
    }
    if (isFinal) {
      const { origin, pathname, search } = new URL(url)
      throw new CodedError(
        'COLLATERAL_UNAVAILABLE',
        `Could not get ${origin}${pathname}${search}: ${problem} (attempt ${attempt}). Try again, name another service with --pccs (pccs), or pass --collateral (collateral).`,
      )
    }
    await sleep(pauseMs, undefined, { signal }).catch(() => {})
  }
}

async function readAnswer({ body }: Response): Promise<Buffer> {
  if (!body) return Buffer.alloc(0)
  return readBounded(body, {
    maxBytes: MAX_COLLATERAL_BYTES,
    tooLarge: () => new RangeError(`its answer is over the limit of ${MAX_COLLATERAL_BYTES} bytes`),
  })
}
