import { randomUUID } from 'node:crypto'
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import * as z from 'zod'
import { toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import type { Store } from '../../base/memo.js'
import { readCollateral, type TdxCollateral } from '../tdx/collateral.js'
import { type CollateralContext, checkCollateral } from '../tdx/collateral-checks.js'
import { checkMachine, type Machine, type MachineContext } from '../tdx/machine-checks.js'
import type { Quote } from '../tdx/quote.js'
import { type Family, fetchCollateral, type Service } from './service.js'

/** Collateral lasts 30 days, but a revocation should not take that long to arrive. */
export const REFRESH_AFTER_MS = 24 * 3_600_000
/** While the service is down, a verifier with usable collateral asks again only this often. */
const RETRY_AFTER_MS = 60_000
/** Without any, it repeats the failure for this long, so that peers cannot make it flood the service. */
const REPEAT_FAILURE_MS = 2_000

/** Collateral whose signatures have been checked. Times are in milliseconds. */
export type Fetched = { readonly collateral: TdxCollateral; readonly fetchedAt: number; readonly expires: number }

export type Sources = {
  /** Undefined when offline. */
  readonly service: Service | undefined
  /** A folder. */
  readonly cache: string | undefined
}

/** What a verifier remembers of one family of machines. */
export type Known = {
  latest?: Fetched | undefined
  fetching?: Promise<Fetched> | undefined
  failedAt?: number
  failure?: unknown
}

export type SourceContext = MachineContext & CollateralContext & { readonly fetched: Store<Known> }

const cacheFile = z.object({ format: z.literal(1), fetchedAt: z.number(), collateral: z.unknown() })

export function familyOf({ fmspc, pck }: Machine): Family {
  return {
    fmspc: fmspc.toString('hex').toUpperCase(),
    ca: pck.parent?.commonName?.includes('Processor') ? 'processor' : 'platform',
  }
}

/** When the first part of `collateral` runs out. Throws if a signature is wrong. */
export function expiryOf(collateral: TdxCollateral, context: CollateralContext): number {
  return Math.min(...checkCollateral(collateral, context).validity.map(({ until }) => until))
}

/** Fetches and checks, so that a bad answer never replaces a good one. */
export async function fetchChecked(family: Family, service: Service, context: CollateralContext): Promise<Fetched> {
  const collateral = await fetchCollateral(family, service)
  return { collateral, fetchedAt: Date.now(), expires: expiryOf(collateral, context) }
}

/**
 * The collateral for a quote's machine, from memory, the disk or the service. The quote's chain is checked first, so
 * made-up evidence causes no request.
 */
export async function findCollateral(
  quote: Quote,
  at: number,
  { service, cache }: Sources,
  context: SourceContext,
): Promise<TdxCollateral> {
  const machine = checkMachine(quote, context)
  const family = familyOf(machine)
  const name = `tdx-${family.fmspc}-${family.ca}-${context.anchor.fingerprint.slice(2, 18)}.json`
  const key = `${context.anchor.fingerprint} ${name} ${service?.url}`
  const known = context.fetched.get(key) ?? {}
  context.fetched.set(key, known)
  if (cache && !known.latest) known.latest = await readCached(join(cache, name), context)

  const usable = known.latest && at <= known.latest.expires ? known.latest : undefined
  const isRecent = Date.now() - (usable?.fetchedAt ?? 0) < REFRESH_AFTER_MS
  if (usable && (isRecent || !service || Date.now() - (known.failedAt ?? 0) < RETRY_AFTER_MS)) return usable.collateral
  if (!service) {
    throw new CodedError(
      'COLLATERAL_MISSING',
      `The evidence came without current collateral, and none is cached or may be fetched. Pass Intel's collateral for FMSPC ${toHex(machine.fmspc)} with --collateral (collateral), or a service with --pccs (pccs).`,
    )
  }
  if (Date.now() - (known.failedAt ?? 0) < REPEAT_FAILURE_MS) throw known.failure
  known.fetching ??= fetchChecked(family, service, context).then(async (fetched) => {
    known.latest = fetched
    if (cache) await writeCached(cache, name, fetched)
    return fetched
  })
  try {
    return (await known.fetching).collateral
  } catch (error) {
    known.failedAt = Date.now()
    known.failure = error
    if (usable) return usable.collateral
    throw error
  } finally {
    known.fetching = undefined
  }
}

/** The file is trusted no more than the network. A bad one is as good as none. */
async function readCached(file: string, context: CollateralContext): Promise<Fetched | undefined> {
  try {
    const { fetchedAt, collateral: stored } = cacheFile.parse(JSON.parse(await readFile(file, 'utf8')))
    const collateral = readCollateral(stored)
    return { collateral, fetchedAt: fetchedAt > Date.now() ? 0 : fetchedAt, expires: expiryOf(collateral, context) }
  } catch {
    return undefined
  }
}

async function writeCached(folder: string, name: string, { collateral, fetchedAt }: Fetched): Promise<void> {
  const draft = join(folder, `${name}.${randomUUID()}`)
  try {
    await mkdir(folder, { recursive: true })
    await writeFile(draft, JSON.stringify({ format: 1, fetchedAt, collateral }))
    await rename(draft, join(folder, name))
  } catch {
    // A read-only home is no reason to fail a verification.
  }
}
