// The rules of Intel's quote verification library: TcbLevelCheck, TdxModuleCheck and TDRelaunchCheck.
import { toHex } from '../../base/bytes.js'
import { VerificationError } from '../errors.js'
import type { TcbPart, TcbStatus } from '../verified.js'
import type { PckFacts } from './pck-extension.js'
import type { TdReport } from './quote.js'
import type { PlatformLevel, QeIdentity, SvnLevel, TcbInfo } from './tcb-documents.js'

/** The security version numbers of one machine. */
export type MachineSvns = Pick<PckFacts, 'sgxSvns' | 'pceSvn'> &
  Pick<TdReport, 'teetcbsvn' | 'teetcbsvn2' | 'mrsignerseam' | 'seamattributes'> & { readonly qeSvn: number }

export type TcbEvaluation = {
  readonly status: TcbStatus
  readonly advisoryIds: string[]
  readonly platform: TcbPart
  readonly module: TcbPart | null
  readonly qe: TcbPart
  /** For each part that is not up to date, a sentence with the component, its value and the value needed. */
  readonly findings: string[]
}

type Level = PlatformLevel | SvnLevel
type Shortfall = { readonly component: string; readonly found: number; readonly needed: number }
type Rated = { readonly part: TcbPart; readonly finding: string | undefined }

export function evaluateTcb(svns: MachineSvns, tcbInfo: TcbInfo, qeIdentity: QeIdentity): TcbEvaluation {
  const platform = rate('The platform', tcbInfo.tcbLevels, (level) => pckGap(svns, level) ?? tdxGap(svns, level))
  const module = rateModule(svns, tcbInfo)
  const qe = rateSvn('The quoting enclave', svns.qeSvn, qeIdentity.tcbLevels)

  let status = converge(platform.part.status, module?.part.status)
  if (status !== 'Revoked' && module?.part.status === 'OutOfDate' && qe.part.status === 'UpToDate') {
    status = relaunchStatus(svns, tcbInfo, status) ?? status
  }
  const rated = module ? [platform, module, qe] : [platform, qe]
  return {
    status: converge(status, qe.part.status),
    advisoryIds: [...new Set(rated.flatMap(({ part }) => part.advisoryIds))].sort(),
    platform: platform.part,
    module: module?.part ?? null,
    qe: qe.part,
    findings: rated.flatMap(({ finding }) => finding ?? []),
  }
}

/** Takes the highest level that nothing falls short of. */
function rate<L extends Level>(name: string, levels: readonly L[], gap: (level: L) => Shortfall | undefined): Rated {
  const describe = (target: L | undefined, label: string): string => {
    const short = target && gap(target)
    return short
      ? `${short.component} is ${short.found}; ${label} needs ${short.needed}`
      : 'Intel lists no better level'
  }
  const level = levels.find((candidate) => !gap(candidate))
  if (!level) {
    const reason = describe(levels.at(-1), 'the lowest level Intel lists')
    throw new VerificationError('TCB_NO_LEVEL', `${name} matches no TCB level: ${reason}. Update the host's firmware.`)
  }
  const { tcbStatus: status, tcbDate: date, advisoryIDs = [] } = level
  const finding =
    status === 'UpToDate' ? undefined : `${name} is ${status}: ${describe(levels[0], 'the newest level')}.`
  return { part: { status, date, advisoryIds: [...advisoryIDs] }, finding }
}

function rateSvn(name: string, found: number, levels: readonly SvnLevel[]): Rated {
  return rate(name, levels, ({ tcb }) =>
    found < tcb.isvsvn ? { component: 'its SVN', found, needed: tcb.isvsvn } : undefined,
  )
}

/** Components are counted from 0, as in the TCB info's arrays. */
function firstGap(kind: string, found: ArrayLike<number>, needed: readonly number[], from = 0): Shortfall | undefined {
  const index = needed.findIndex((svn, at) => at >= from && (found[at] ?? 0) < svn)
  if (index === -1) return undefined
  return { component: `${kind} component ${index}`, found: found[index] ?? 0, needed: needed[index] ?? 0 }
}

function pckGap({ sgxSvns, pceSvn }: MachineSvns, { tcb }: PlatformLevel): Shortfall | undefined {
  const pce = pceSvn < tcb.pcesvn ? { component: 'PCESVN', found: pceSvn, needed: tcb.pcesvn } : undefined
  return firstGap('SGX', sgxSvns, tcb.sgxtcbcomponents) ?? pce
}

/** Bytes 0 and 1 are the module's SVN and major version. From major version 1, the module has levels of its own. */
function tdxGap({ teetcbsvn }: MachineSvns, { tcb }: PlatformLevel): Shortfall | undefined {
  return firstGap('TDX', teetcbsvn, tcb.tdxtcbcomponents, teetcbsvn.readUInt8(1) > 0 ? 2 : 0)
}

function moduleIdentity(tcbInfo: TcbInfo, major: number): NonNullable<TcbInfo['tdxModuleIdentities']>[number] {
  const id = `TDX_${major.toString(16).padStart(2, '0').toUpperCase()}`
  const identity = tcbInfo.tdxModuleIdentities?.find((candidate) => candidate.id.toUpperCase() === id)
  if (identity) return identity
  throw new VerificationError(
    'TDX_MODULE_MISMATCH',
    `The TDX module's major version is ${major}, and the TCB info lists no ${id}. Fetch newer collateral.`,
  )
}

function rateModule(svns: MachineSvns, tcbInfo: TcbInfo): Rated | undefined {
  const major = svns.teetcbsvn.readUInt8(1)
  const identity = major > 0 ? moduleIdentity(tcbInfo, major) : undefined
  const { mrsigner, attributes } = identity ?? tcbInfo.tdxModule
  for (const [field, found, expected] of [
    ['MRSIGNERSEAM', svns.mrsignerseam, mrsigner],
    ['SEAMATTRIBUTES', svns.seamattributes, attributes],
  ] as const) {
    if (found.equals(expected)) continue
    throw new VerificationError(
      'TDX_MODULE_MISMATCH',
      `${field} is ${toHex(found)}; Intel's TDX module has ${toHex(expected)}. The host must load Intel's own module.`,
    )
  }
  return identity && rateSvn('The TDX module', svns.teetcbsvn.readUInt8(0), identity.tcbLevels)
}

const needsConfiguration = (status: TcbStatus): boolean => status.includes('Configuration')

/** Folds the module's or the quoting enclave's status into the platform's. */
function converge(status: TcbStatus, other: TcbStatus | undefined): TcbStatus {
  if (status === 'Revoked' || other === 'Revoked') return 'Revoked'
  if (other === undefined || other === 'UpToDate') return status
  return needsConfiguration(status) ? 'OutOfDateConfigurationNeeded' : 'OutOfDate'
}

/** The TD was launched on an old module, and the host has since loaded a current one: TEE_TCB_SVN2 shows it. */
function relaunchStatus(svns: MachineSvns, tcbInfo: TcbInfo, status: TcbStatus): TcbStatus | undefined {
  const current = svns.teetcbsvn2
  const sgxStatus = tcbInfo.tcbLevels.find((level) => !pckGap(svns, level))?.tcbStatus
  if (!current || !sgxStatus || sgxStatus === 'Revoked' || sgxStatus.startsWith('OutOfDate')) return undefined
  const [platformSvn, , microcodeSvn] = tcbInfo.tcbLevels[0]?.tcb.tdxtcbcomponents ?? []
  const major = current.readUInt8(1)
  const moduleSvn = major > 0 ? moduleIdentity(tcbInfo, major).tcbLevels[0]?.tcb.isvsvn : platformSvn
  if (moduleSvn === undefined || microcodeSvn === undefined) return undefined
  if (current.readUInt8(0) < moduleSvn || current.readUInt8(2) < microcodeSvn) return undefined
  return needsConfiguration(sgxStatus) || needsConfiguration(status)
    ? 'TDRelaunchAdvisedConfigurationNeeded'
    : 'TDRelaunchAdvised'
}
