import type { Platform } from '../attestation/platform/platform.js'
import type { Plan } from './measurement/plan.js'
import type { HostMetrics } from './telemetry/host-metrics.js'
import type { Logger } from './telemetry/logger.js'

/** What each step of the boot works with. */
export type Boot = {
  readonly plan: Plan
  /** Reads the configuration anew. */
  replan(): Promise<Plan>
  readonly platform: Platform | undefined
  readonly log: Logger
  readonly metrics: HostMetrics
  /** Adds a step to the shutdown. The last one added runs first. */
  onClose(step: () => unknown): void
}
