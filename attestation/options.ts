import * as z from 'zod'
import { type Hex, parseHex, toHex } from '../base/bytes.js'
import { CodedError } from '../base/coded-error.js'
import { firstIssue, printable } from '../base/malformed.js'
import { type Binding, type Bytes, reportDataFor } from './binding.js'
import type { Expected } from './binding-checks.js'
import { type Fetch, INTEL_SERVICE, serviceBase } from './collateral/service.js'
import type { Sources } from './collateral/source.js'
import { type Policy, pinsBoot } from './policy/policy.js'
import { type PolicyInput, readPolicy } from './policy/read.js'
import { type CollateralInput, readCollateral, type TdxCollateral } from './tdx/collateral.js'
import { readTrustRoot } from './trust-root.js'
import { TCB_STATUSES, type TcbStatus } from './verified.js'
import type { Anchor } from './x509/chain.js'

export type VerifyOptions = {
  /** Intel's collateral for the machine. Overrides any that came with the evidence. */
  collateral?: CollateralInput | undefined
  /** A PCCS, or Intel's own service, to fetch collateral from in preference to the enclave's. */
  pccs?: string | undefined
  /** Never fetches collateral. */
  offline?: boolean | undefined
  /** A folder in which fetched collateral is kept. */
  cache?: string | undefined
  /** For each attempt to fetch collateral. The default is 10 seconds. */
  fetchTimeoutMs?: number | undefined
  /** Fetches collateral in place of the global `fetch`, which cannot connect from inside a module. */
  fetch?: Fetch | undefined
  /** A Flashbots measurements file or a policy. It holds together with the other options. */
  policy?: PolicyInput | undefined
  /** Accepts a record of the policy that has no measurements, and so matches any software. */
  allowUnpinned?: boolean | undefined
  /** MRTDs of trusted firmware: Google's for records of image hashes, or Azure's for a key without a certificate. */
  firmware?: readonly string[] | undefined
  /** The time to check dates against. The default is now. */
  at?: Date | undefined
  /** A PEM root to trust in place of the vendor's. The result then says `simulated`. */
  trustRoot?: string | Uint8Array | undefined
  /** The workload ID to accept, or several. Without it, any software on genuine hardware passes. */
  workloadId?: string | readonly string[] | undefined
  /** TCB statuses to accept besides UpToDate. Revoked is never accepted. */
  allowTcb?: readonly string[] | undefined
  /** Accepts an enclave whose memory the machine's owner can read and change. */
  allowDebug?: boolean | undefined
  /** Accepts a module log which says that nothing enforces the grants. */
  allowNoSandbox?: boolean | undefined
  requireSeptVeDisable?: boolean | undefined
  refuseServiceTd?: boolean | undefined
  /** The challenge that the quote must answer. */
  nonce?: Bytes | undefined
  /** What else the quote must be about, such as a module's statement. Excludes `nonce`. */
  binding?: Binding | undefined
  /** A module log, a CCEL, a TPM log or dstack's, to replay against the evidence. */
  eventLog?: string | Uint8Array | undefined
  /** The log that should have been measured. A refusal then names the first event that differs. */
  expectedLog?: string | Uint8Array | undefined
  /** The CCEL. With `commandLine`, it vouches for the module log when RTMR3 is zero. */
  bootLog?: Uint8Array | undefined
  commandLine?: string | undefined
}

/** The options, checked and in the form that the steps use. */
export type Settings = Pick<VerifyOptions, 'eventLog' | 'expectedLog' | 'bootLog' | 'commandLine'> & {
  readonly collateral: TdxCollateral | undefined
  readonly at: number
  readonly sources: Sources
  readonly prefersService: boolean
  readonly trustRoot: Anchor | undefined
  readonly expected: Expected | undefined
  readonly workloadIds: readonly Hex[] | undefined
  readonly policy: Policy
}

const bytes = z.instanceof(Uint8Array)
const textOrBytes = z.union([z.string(), bytes], 'expected text or bytes')

// Strict, because a misspelt `workloadId` would otherwise pin nothing and pass.
const schema = z
  .strictObject({
    collateral: z.unknown(),
    pccs: z.string(),
    offline: z.boolean(),
    cache: z.string(),
    fetchTimeoutMs: z
      .number()
      .positive()
      .max(2 ** 31 - 1),
    fetch: z.custom((value) => typeof value === 'function', 'expected a function'),
    policy: z.unknown(),
    allowUnpinned: z.boolean(),
    firmware: z.array(z.string()),
    expectedLog: textOrBytes,
    at: z.date('expected a valid Date'),
    trustRoot: textOrBytes,
    workloadId: z.union([z.string(), z.array(z.string())], 'expected hex, or a list of hex'),
    allowTcb: z.array(z.string()),
    allowDebug: z.boolean(),
    allowNoSandbox: z.boolean(),
    requireSeptVeDisable: z.boolean(),
    refuseServiceTd: z.boolean(),
    nonce: textOrBytes,
    binding: z.looseObject({}),
    eventLog: textOrBytes,
    bootLog: bytes,
    commandLine: z.string(),
  })
  .partial()

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

/** An option left undefined keeps its default, so that passing one along cannot lift a pin. */
export function mergeOptions(defaults: VerifyOptions, overrides: VerifyOptions): VerifyOptions {
  const given = Object.entries(overrides).filter(([, value]) => value !== undefined)
  return { ...defaults, ...Object.fromEntries(given) }
}

export function readOptions(options: VerifyOptions): Settings {
  const { error } = schema.safeParse(options)
  if (error) throw invalid(`An option is not valid: ${firstIssue(error)}.`)
  const { collateral, nonce, eventLog, expectedLog, bootLog, commandLine, workloadId, pccs, offline, cache } = options
  if (nonce !== undefined && options.binding) throw invalid('A quote is bound to one thing. Leave out the nonce.')
  const binding: Binding | undefined = nonce === undefined ? options.binding : { kind: 'challenge', nonce }
  const trustRoot = readTrustRoot(options.trustRoot)
  // Intel has nothing for a machine under another root.
  const url = offline ? undefined : pccs === undefined ? (trustRoot ? undefined : INTEL_SERVICE) : serviceBase(pccs)
  return {
    collateral: collateral === undefined ? undefined : readCollateral(collateral),
    sources: {
      service: url === undefined ? undefined : { url, timeoutMs: options.fetchTimeoutMs, fetch: options.fetch },
      cache,
    },
    prefersService: pccs !== undefined && !offline,
    at: options.at?.getTime() ?? Date.now(),
    trustRoot,
    expected: binding && {
      kind: binding.kind,
      reportData: reportDataFor(binding),
      nonce: typeof nonce === 'string' ? parseHex(nonce) : nonce && Buffer.from(nonce),
    },
    workloadIds: workloadId === undefined ? undefined : readHexList('workload ID', [workloadId].flat(), 32),
    policy: policyOf(options),
    eventLog,
    expectedLog,
    bootLog,
    commandLine,
  }
}

/** What either the policy or an option allows is allowed, and what either requires is required. */
function policyOf(options: VerifyOptions): Policy {
  const file = options.policy === undefined ? {} : readPolicy(options.policy)
  return {
    ...file,
    firmware: [
      ...(file.firmware ?? []),
      ...(options.firmware ? readHexList('firmware MRTD', options.firmware, 48) : []),
    ],
    allowTcb: [...(file.allowTcb ?? []), ...(options.allowTcb ?? []).map(readAllowedStatus)],
    allowUnpinned: options.allowUnpinned || file.allowUnpinned,
    allowDebug: options.allowDebug || file.allowDebug,
    allowNoSandbox: options.allowNoSandbox || file.allowNoSandbox,
    requireSeptVeDisable: options.requireSeptVeDisable || file.requireSeptVeDisable,
    refuseServiceTd: options.refuseServiceTd || file.refuseServiceTd,
  }
}

/**
 * Whether these options name some software, by workload ID or by its boot registers. A policy can hold weaker records
 * beside that one, so the result's `modulesProven` has the last word.
 */
export function pinsSoftware({ workloadId, policy }: Pick<VerifyOptions, 'workloadId' | 'policy'>): boolean {
  const { workloadIds, records } = policy === undefined ? ({} as Policy) : readPolicy(policy)
  return [workloadId ?? []].flat().length > 0 || workloadIds !== undefined || (records?.some(pinsBoot) ?? false)
}

function readHexList(what: string, list: readonly string[], size: number): Hex[] {
  if (list.length === 0) throw invalid(`The list of ${what}s is empty. Name at least one, or leave the option out.`)
  return list.map((text) => {
    const value = parseHex(text, size)
    if (!value) throw invalid(`The ${what} is "${printable(text)}"; it must be ${size} bytes in hex.`)
    return toHex(value)
  })
}

function readAllowedStatus(name: string): TcbStatus {
  if (name === 'Revoked') throw invalid('Revoked can never be allowed: the keys of such a machine may be public.')
  const status = TCB_STATUSES.find((known) => known === name)
  if (status) return status
  const known = TCB_STATUSES.filter((other) => other !== 'Revoked')
  throw invalid(`"${printable(name)}" is not a TCB status. Choose from ${known.join(', ')}.`)
}
