import type { Hex } from '../base/bytes.js'
import type { JsonObject } from '../base/canonical-json.js'
import type { Grants, ManifestEvent, RuntimeEvent } from './module-events.js'

export const PLATFORM_KINDS = ['tdx', 'nitro', 'azure-tdx'] as const

export type PlatformKind = (typeof PLATFORM_KINDS)[number]

export const TCB_STATUSES = [
  'UpToDate',
  'SWHardeningNeeded',
  'ConfigurationNeeded',
  'ConfigurationAndSWHardeningNeeded',
  'OutOfDate',
  'OutOfDateConfigurationNeeded',
  'TDRelaunchAdvised',
  'TDRelaunchAdvisedConfigurationNeeded',
  'Revoked',
] as const

export type TcbStatus = (typeof TCB_STATUSES)[number]

/** The level of Intel's that one part of the machine reaches. */
export type TcbPart = { status: TcbStatus; date: string; advisoryIds: string[] }

export type TcbReport = {
  /** The machine's family, which selects its collateral. */
  fmspc: Hex
  /** The lower of the TCB info's and the QE identity's. Older collateral can be kinder while still in date. */
  evaluationNumber: number
  platform: TcbPart
  /** Null for a TDX module of major version 0, which Intel does not rate apart from the platform. */
  module: TcbPart | null
  qe: TcbPart
  /** When the first certificate, CRL or signed document behind this result expires. */
  expires: string
}

/** The fields of the TD report, as their bytes stand in the quote. */
export type TdxRegisters = {
  mrtd: Hex
  rtmr0: Hex
  rtmr1: Hex
  rtmr2: Hex
  rtmr3: Hex
  mrconfigid: Hex
  mrowner: Hex
  mrownerconfig: Hex
  xfam: Hex
  tdattributes: Hex
  mrseam: Hex
  mrsignerseam: Hex
  seamattributes: Hex
  teetcbsvn: Hex
  /** Body type 3 only. */
  teetcbsvn2?: Hex
  /** Body type 3 only. */
  mrservicetd?: Hex
}

/** What a genuine quote says. */
export type QuoteFacts = {
  platform: 'tdx'
  /** True under any root but Intel's. Such evidence says nothing about hardware. */
  simulated: boolean
  debug: boolean
  septVeDisable: boolean
  serviceTdBound: boolean
  registers: TdxRegisters
  reportData: Hex
  workloadId: Hex
  /** As in `tcb`, but known even when no TCB level matches. */
  fmspc: Hex
  /** `length` leaves out the unsigned padding that may follow a quote. */
  quote: { version: number; bodyType: number; length: number }
}

export type TcbFacts = { tcbStatus: TcbStatus; advisoryIds: string[]; tcb: TcbReport }

/** Every locked PCR: 0 to 15, and those above that the enclave has locked. */
export type NitroRegisters = Record<'pcr0' | 'pcr1' | 'pcr2', Hex> & { [name: `pcr${number}`]: Hex | undefined }

/** What a genuine Nitro document says. */
export type NitroFacts = {
  platform: 'nitro'
  /** True under any root but AWS's. Such evidence says nothing about hardware. */
  simulated: boolean
  /** In debug mode the device reports zeros for the image, so the document does not say what runs. */
  debug: boolean
  /** AWS rates no firmware levels. */
  tcbStatus: null
  advisoryIds: []
  registers: NitroRegisters
  /** The document's `user_data`. */
  reportData: Hex | null
  workloadId: Hex
  /** The document's own timestamp. */
  issuedAt: string
  /** When the first certificate of the chain expires: at most about three hours after `issuedAt`. */
  expires: string
  nitro: { moduleId: string; nonce: Hex | null; publicKey: Hex | null }
}

/** SHA-256 PCRs by name. A PCR that the quote does not select is absent. */
export type Pcrs = { [name: `pcr${number}`]: Hex }

/** The TD's fields, which describe the paravisor, and the PCRs, which describe the guest. */
export type AzureRegisters = TdxRegisters & Pcrs

/** What genuine Azure evidence says. `reportData` is the user data in the paravisor's claims. */
export type AzureFacts = Omit<QuoteFacts & TcbFacts, 'platform' | 'registers'> & {
  platform: 'azure-tdx'
  registers: AzureRegisters
  azure: {
    /** If false, any TD could have invented the key and the PCRs, unless its MRTD is known to be the paravisor's. */
    akCertified: boolean
    tpmNonce: Hex
  }
}

export type VerifiedModule = { name: string; hash: Hex; grants: Grants; settings: JsonObject }

/** What a module log that matches the quote says. */
export type LogFacts = {
  runtime: Omit<RuntimeEvent, 'type'>
  manifest: Omit<ManifestEvent, 'type'>
  modules: VerifiedModule[]
  /** Any genuine enclave can measure an invented log, so this is true only when the workload ID or the boot registers are pinned. */
  modulesProven: boolean
}

/** What genuine evidence says. `platform` tells the three apart. */
export type Facts = (QuoteFacts & TcbFacts) | NitroFacts | AzureFacts

/** What the verifier made of it. */
export type Findings = {
  /** The evidence answers the caller's own nonce or connection. Otherwise it may be of any age. */
  fresh: boolean
  /** The logs that matched, each with the registers that it accounts for. */
  replayed: { format: 'redoubt' | 'ccel' | 'tpm' | 'dstack'; registers: string[] }[]
  /** False when no software was named: the result then shows genuine hardware running anything at all. */
  pinned: boolean
  /** The ID of the policy's record that matched. */
  measurementId?: string
}

/** Accepted evidence, ready for `JSON.stringify`. */
export type Verified = Facts & Findings & Partial<LogFacts> & { ok: true }

type Differing = 'platform' | 'registers' | 'reportData' | 'tcbStatus' | 'advisoryIds'

/** The fields of a result, of whichever platform, as far as they are known. */
export type Established = Partial<
  Pick<Facts, Differing> & Omit<AzureFacts, Differing> & Omit<NitroFacts, Differing> & Findings & LogFacts
>
