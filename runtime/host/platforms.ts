import { openAzureDevice } from '../../attestation/platform/azure-device.js'
import { openNsmDevice } from '../../attestation/platform/nsm-device.js'
import type { Platform } from '../../attestation/platform/platform.js'
import { openTdxDevice } from '../../attestation/platform/tdx-device.js'
import { createNitroSimulator } from '../../attestation/simulator/nitro-simulator.js'
import { createTdxSimulator } from '../../attestation/simulator/tdx-simulator.js'
import type { CollateralInput } from '../../attestation/tdx/collateral.js'
import { CodedError } from '../../base/coded-error.js'

const PLATFORM_NAMES = ['tdx', 'nitro', 'azure-tdx', 'sim-tdx', 'sim-nitro', 'none'] as const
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

/** Undefined for `none`. A missing device is an error, and never a reason to simulate. */
export async function openPlatform(options: PlatformOptions): Promise<Platform | undefined> {
  const { platform = 'tdx', collateral, quoteService, tpm, simulatorRoot: rootFile } = options
  if (rootFile !== undefined && platform !== 'sim-tdx' && platform !== 'sim-nitro')
    throw invalid("A simulator's root is for the platforms sim-tdx and sim-nitro only.")
  if (platform === 'azure-tdx') return openAzureDevice({ collateral, quoteService, tpm })
  if (quoteService !== undefined || tpm !== undefined)
    throw invalid('A quote service and a TPM are for azure-tdx only.')
  if (platform === 'tdx') return openTdxDevice({ collateral })
  if (collateral !== undefined) throw invalid('Collateral is for the platforms tdx and azure-tdx only.')
  if (platform === 'nitro') return openNsmDevice()
  if (platform === 'sim-tdx') return createTdxSimulator({ rootFile })
  if (platform === 'sim-nitro') return createNitroSimulator({ rootFile })
  if (platform === 'none') return undefined
  if (typeof platform === 'object') return platform
  throw invalid(`The platform is "${platform}"; choose from ${PLATFORM_NAMES.join(', ')}.`)
}

function invalid(message: string): CodedError {
  return new CodedError('OPTION_INVALID', message)
}
