import type { Hex } from '../../base/bytes.js'
import type { JsonObject } from '../../base/canonical-json.js'
import type { PlatformKind, TcbStatus } from '../verified.js'

/** One accepted image. Every listed register must have one of its values; the others are free. */
export type MeasurementRecord = {
  readonly id: string | undefined
  /** Undefined for a type that gives no evidence, which nothing matches. */
  readonly platform: PlatformKind | undefined
  readonly registers: Readonly<Record<string, readonly Hex[]>>
  /** The record gives only the image's hashes, so the firmware has to be pinned apart from it. */
  readonly needsFirmware: boolean
}

export const LIST_GRANTS = ['calls', 'connect', 'listen', 'secrets'] as const
export const SWITCH_GRANTS = ['store', 'logs', 'flashtestation', 'peers', 'program', 'data'] as const
export type ListGrant = (typeof LIST_GRANTS)[number]
export type SwitchGrant = (typeof SWITCH_GRANTS)[number]

export type ModuleRule = {
  readonly hash?: readonly Hex[] | undefined
  /** Settings that must have these values. Others are free. */
  readonly settings?: JsonObject | undefined
  readonly optional?: boolean | undefined
  /** The most that the module may have of each grant. */
  readonly only?: { readonly [grant in ListGrant]?: readonly string[] | undefined } | undefined
  /** What it may not have: these entries of a grant, or with `true` any. */
  readonly never?:
    | ({ readonly [grant in ListGrant]?: readonly string[] | true | undefined } & {
        readonly [grant in SwitchGrant]?: true | undefined
      })
    | undefined
}

/** Which genuine evidence is accepted. A rule left undefined asks for nothing. */
export type Policy = {
  readonly records?: readonly MeasurementRecord[] | undefined
  readonly workloadIds?: readonly Hex[] | undefined
  readonly firmware?: readonly Hex[] | undefined
  readonly platforms?: readonly PlatformKind[] | undefined
  readonly allowUnpinned?: boolean | undefined
  readonly allowTcb?: readonly TcbStatus[] | undefined
  readonly allowAdvisories?: readonly string[] | undefined
  readonly minTcbEvaluationNumber?: number | undefined
  readonly maxAgeSeconds?: number | undefined
  readonly allowDebug?: boolean | undefined
  readonly allowNoSandbox?: boolean | undefined
  readonly requireSeptVeDisable?: boolean | undefined
  readonly refuseServiceTd?: boolean | undefined
  /** Bits of TDATTRIBUTES. */
  readonly setBits?: readonly number[] | undefined
  readonly clearBits?: readonly number[] | undefined
  readonly modules?: Readonly<Record<string, ModuleRule>> | undefined
  /** The rule for modules that `modules` does not name. False allows none. */
  readonly otherModules?: ModuleRule | false | undefined
}

/** What fixes the code that writes the module log. On Azure, only PCR 9 shows a replaced command line. */
const BOOT_REGISTERS: Readonly<Record<PlatformKind, readonly string[]>> = {
  tdx: ['mrtd', 'rtmr1', 'rtmr2'],
  nitro: ['pcr0', 'pcr1', 'pcr2'],
  'azure-tdx': ['pcr4', 'pcr9'],
}

export const BOOT_PIN_ADVICE =
  'Pin a workload ID, or the boot registers: MRTD, RTMR1 and RTMR2 on TDX, PCR0 to PCR2 on Nitro, PCR4 and PCR9 on Azure.'

/** A record that needs firmware matches only once that is pinned, so it counts as having MRTD. */
export function pinsBoot({ platform, registers, needsFirmware }: MeasurementRecord): boolean {
  return needsFirmware || (platform !== undefined && BOOT_REGISTERS[platform].every((name) => name in registers))
}
