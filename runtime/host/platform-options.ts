import type { Platform } from '../../attestation/platform/platform.js'
import type { CollateralInput } from '../../attestation/tdx/collateral.js'

export const PLATFORM_NAMES = ['tdx', 'nitro', 'azure-tdx', 'sim-tdx', 'sim-nitro', 'none'] as const
export type PlatformName = (typeof PLATFORM_NAMES)[number]

export type PlatformOptions = {
  /** `tdx` unless given. A simulator, such as one from `createTdxSimulator`, will do too. */
  readonly platform?: PlatformName | Platform | undefined
  /** On a simulator, a file for its root and that root's key, made if it is missing. Peers must share one. */
  readonly simulatorRoot?: string | undefined
  /** Intel's collateral for this machine, to serve to verifiers until newer is fetched. */
  readonly collateral?: CollateralInput | undefined
  /** Where to keep fetching that collateral from. On hardware, Intel's service unless given. */
  readonly pccs?: string | undefined
  /** Never fetches collateral. */
  readonly offline?: boolean | undefined
  /** On `azure-tdx`, the URL that turns a report into a quote. Azure's metadata service unless given. */
  readonly quoteService?: string | undefined
  /** On `azure-tdx`, the vTPM's device file. */
  readonly tpm?: string | undefined
}

export function isHardware({ platform = 'tdx' }: PlatformOptions): boolean {
  return typeof platform === 'string' ? ['tdx', 'nitro', 'azure-tdx'].includes(platform) : !platform.simulated
}
