import { type Attester, createAttester } from '../../../attestation/attester.js'
import { reportDataFor } from '../../../attestation/binding.js'
import { withFreshCollateral } from '../../../attestation/collateral/refresher.js'
import { INTEL_SERVICE, serviceBase } from '../../../attestation/collateral/service.js'
import type { Platform } from '../../../attestation/platform/platform.js'
import { computeWorkloadId } from '../../../attestation/workload-id.js'
import type { Hex } from '../../../base/bytes.js'
import { messageOf } from '../../../base/coded-error.js'
import type { Boot } from '../boot.js'
import type { PlatformOptions } from '../platforms.js'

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
  const endorsed = await keepEndorsed(boot, platform, evidence, options)
  const attester = createAttester(endorsed, plan.log, { quotesPerSecond: plan.host.quotesPerSecond })
  onClose(() => attester.close())
  return { attester, workloadId: computeWorkloadId(evidence) }
}

/** Without collateral the enclave still runs, and verifiers fetch their own. */
function keepEndorsed(
  { log, metrics, onClose }: Boot,
  platform: Platform,
  evidence: Uint8Array,
  options: PlatformOptions,
): Promise<Platform> | Platform {
  const { pccs = platform.simulated ? undefined : INTEL_SERVICE, offline } = options
  if (offline || pccs === undefined) return platform
  const stop = new AbortController()
  onClose(() => stop.abort())
  return withFreshCollateral(platform, evidence, {
    url: serviceBase(pccs),
    signal: stop.signal,
    onCollateral: (expires) => metrics.setCollateralExpiry(expires),
    onFailure: (error) => log.warn(`The collateral was not refreshed: ${messageOf(error)}`),
  })
}
