import type { Platform } from '../../attestation/platform/platform.js'
import { CodedError } from '../../base/coded-error.js'
import { PLATFORM_NAMES, type PlatformOptions } from './platform-options.js'

/** Loads that platform's code alone. Undefined for `none`. A missing device is an error, never a reason to simulate. */
export async function openPlatform(options: PlatformOptions): Promise<Platform | undefined> {
  const { platform = 'tdx', collateral, quoteService, tpm, simulatorRoot: rootFile } = options
  if (rootFile !== undefined && platform !== 'sim-tdx' && platform !== 'sim-nitro')
    throw invalid("A simulator's root is for the platforms sim-tdx and sim-nitro only.")
  if (platform === 'azure-tdx') {
    const { openAzureDevice } = await import('../../attestation/platform/azure-device.js')
    return openAzureDevice({ collateral, quoteService, tpm })
  }
  if (quoteService !== undefined || tpm !== undefined)
    throw invalid('A quote service and a TPM are for azure-tdx only.')
  if (platform === 'tdx') {
    const { openTdxDevice } = await import('../../attestation/platform/tdx-device.js')
    return openTdxDevice({ collateral })
  }
  if (collateral !== undefined) throw invalid('Collateral is for the platforms tdx and azure-tdx only.')
  if (platform === 'nitro') {
    const { openNsmDevice } = await import('../../attestation/platform/nsm-device.js')
    return openNsmDevice()
  }
  if (platform === 'sim-tdx') {
    const { createTdxSimulator } = await import('../../attestation/simulator/tdx-simulator.js')
    return createTdxSimulator({ rootFile })
  }
  if (platform === 'sim-nitro') {
    const { createNitroSimulator } = await import('../../attestation/simulator/nitro-simulator.js')
    return createNitroSimulator({ rootFile })
  }
  if (platform === 'none') return undefined
  if (typeof platform === 'object') return platform
  throw invalid(`The platform is "${platform}"; choose from ${PLATFORM_NAMES.join(', ')}.`)
}

function invalid(message: string): CodedError {
  return new CodedError('OPTION_INVALID', message)
}
