import { CodedError } from '../attestation/coded-error.js'
import type { Platform } from '../attestation/platform/platform.js'
import { openTdxDevice } from '../attestation/platform/tdx-device.js'
import { createTdxSimulator } from '../attestation/simulator/tdx-simulator.js'
import type { CollateralInput } from '../attestation/tdx/collateral.js'

export const PLATFORM_NAMES = ['tdx', 'sim-tdx', 'none'] as const
export type PlatformName = (typeof PLATFORM_NAMES)[number]

/** Undefined for `none`. A missing device is an error, and never a reason to simulate. */
export async function openPlatform(
  choice: PlatformName | Platform,
  collateral: CollateralInput | undefined,
): Promise<Platform | undefined> {
  if (choice === 'tdx') return openTdxDevice({ collateral })
  if (collateral !== undefined) throw new CodedError('OPTION_INVALID', 'Collateral is for the platform tdx only.')
  if (choice === 'sim-tdx') return createTdxSimulator()
  if (choice === 'none') return undefined
  if (typeof choice === 'object') return choice
  throw new CodedError('OPTION_INVALID', `The platform is "${choice}"; choose from ${PLATFORM_NAMES.join(', ')}.`)
}
