import * as z from 'zod'
import { type Binding, type Bytes, reportDataFor } from './binding.js'
import { type Hex, parseHex, toHex } from './bytes.js'
import { CodedError } from './coded-error.js'
import { firstIssue, printable } from './malformed.js'
import type { Policy } from './policy.js'
import { type CollateralInput, readCollateral, type TdxCollateral } from './tdx/collateral.js'
import { anchorFor } from './tdx/root.js'
import { TCB_STATUSES, type TcbStatus } from './verified.js'
import type { Anchor } from './x509/chain.js'

export type VerifyOptions = {
  /** Intel's collateral for the machine. Overrides any that came with the evidence. */
  collateral?: CollateralInput | undefined
  /** The time to check dates against. The default is now. */
  at?: Date | undefined
  /** A PEM root to trust in place of Intel's. The result then says `simulated`. */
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
  /** A module log, or a CCEL, to replay against the quote. */
  eventLog?: string | Uint8Array | undefined
  /** The CCEL. With `commandLine`, it vouches for the module log when RTMR3 is zero. */
  bootLog?: Uint8Array | undefined
  commandLine?: string | undefined
}

/** The options, checked and in the form that the steps use. */
export type Settings = Pick<VerifyOptions, 'eventLog' | 'bootLog' | 'commandLine'> & {
  readonly collateral: TdxCollateral | undefined
  readonly at: number
  readonly anchor: Anchor
  readonly expected: { readonly kind: Binding['kind']; readonly reportData: Buffer } | undefined
  readonly policy: Policy
}

const bytes = z.instanceof(Uint8Array)
const textOrBytes = z.union([z.string(), bytes], 'expected text or bytes')

// Strict, because a misspelt `workloadId` would otherwise pin nothing and pass.
const schema = z
  .strictObject({
    collateral: z.unknown(),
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
  const { collateral, nonce, eventLog, bootLog, commandLine } = options
  if (nonce !== undefined && options.binding) throw invalid('A quote is bound to one thing. Leave out the nonce.')
  const binding: Binding | undefined = nonce === undefined ? options.binding : { kind: 'challenge', nonce }
  return {
    collateral: collateral === undefined ? undefined : readCollateral(collateral),
    at: options.at?.getTime() ?? Date.now(),
    anchor: anchorFor(options.trustRoot),
    expected: binding && { kind: binding.kind, reportData: reportDataFor(binding) },
    policy: {
      workloadIds: options.workloadId === undefined ? undefined : readWorkloadIds([options.workloadId].flat()),
      allowTcb: (options.allowTcb ?? []).map(readAllowedStatus),
      allowDebug: options.allowDebug ?? false,
      allowNoSandbox: options.allowNoSandbox ?? false,
      requireSeptVeDisable: options.requireSeptVeDisable ?? false,
      refuseServiceTd: options.refuseServiceTd ?? false,
    },
    eventLog,
    bootLog,
    commandLine,
  }
}

function readWorkloadIds(list: readonly string[]): Hex[] {
  if (list.length === 0) throw invalid('The list of workload IDs is empty. Name at least one, or leave the option out.')
  return list.map((text) => {
    const id = parseHex(text, 32)
    if (!id) throw invalid(`The workload ID is "${printable(text)}"; it must be 32 bytes in hex.`)
    return toHex(id)
  })
}

function readAllowedStatus(name: string): TcbStatus {
  if (name === 'Revoked') throw invalid('Revoked can never be allowed: the keys of such a machine may be public.')
  const status = TCB_STATUSES.find((known) => known === name)
  if (status) return status
  const known = TCB_STATUSES.filter((other) => other !== 'Revoked')
  throw invalid(`"${printable(name)}" is not a TCB status. Choose from ${known.join(', ')}.`)
}
