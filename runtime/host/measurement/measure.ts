import { type Attester, createAttester } from '../../../attestation/attester.js'
import { reportDataFor } from '../../../attestation/binding.js'
import type { Platform } from '../../../attestation/platform/platform.js'
import type { Hex } from '../../../base/bytes.js'
import { messageOf } from '../../../base/coded-error.js'
import type { Boot } from '../boot.js'
import type { PlatformOptions } from '../platform-options.js'
import { EVIDENCE_READERS } from './own-evidence.js'

/** The log is closed here, before any module starts. The ID comes from evidence, so it is the one that verifiers see. */
export async function measure(
  boot: Boot,
  options: PlatformOptions,
): Promise<{ attester?: Attester; workloadId: Hex | null }> {
  const { plan, platform, log, onClose } = boot
  if (!platform) return { workloadId: null }
  await platform.measure(plan.log)
  if (platform.simulated) log.warn('This enclave is simulated: no hardware protects it')
  const evidence = await platform.quote(reportDataFor({ kind: 'challenge', nonce: '0x00' }))
  const { workloadId, tdxQuote } = await EVIDENCE_READERS[platform.name](evidence)
  const endorsed = tdxQuote ? await keepEndorsed(boot, platform, tdxQuote, options) : platform
  const attester = createAttester(endorsed, plan.log, { quotesPerSecond: plan.host.quotesPerSecond })
  onClose(() => attester.close())
  return { attester, workloadId }
}

/** Without collateral the enclave still runs, and verifiers fetch their own. */
async function keepEndorsed(
  { log, metrics, onClose }: Boot,
  platform: Platform,
  quote: Uint8Array,
  options: PlatformOptions,
): Promise<Platform> {
  const { pccs, offline } = options
  if (offline || (platform.simulated && pccs === undefined)) return platform
  const { withFreshCollateral } = await import('../../../attestation/collateral/refresher.js')
  const stop = new AbortController()
  onClose(() => stop.abort())
  return withFreshCollateral(platform, quote, {
    pccs,
    signal: stop.signal,
    onCollateral: (expires) => metrics.setCollateralExpiry(expires),
    onFailure: (error) => log.warn(`The collateral was not refreshed: ${messageOf(error)}`),
  })
}
