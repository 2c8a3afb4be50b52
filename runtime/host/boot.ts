import type { Platform } from '../../attestation/platform/platform.js'
import type { Parent } from '../parent/parent.js'
import type { Volume } from '../store/volume.js'
import type { TransportFor } from './network/transport.js'
import type { Plan } from './plan.js'
import type { HostMetrics } from './telemetry/host-metrics.js'
import type { Logger } from './telemetry/logger.js'

/** What each step of the boot works with. */
export type Boot = {
  readonly plan: Plan
  /** Reads the configuration anew. */
  replan(): Promise<Plan>
  readonly platform: Platform | undefined
  readonly parent: Parent | undefined
  readonly transportFor: TransportFor
  /** Where the stores lie, if not in the state folder. */
  readonly volume: Volume | undefined
  readonly log: Logger
  readonly metrics: HostMetrics
  /** Adds a step to the shutdown. The last one added runs first. */
  onClose(step: () => unknown): void
}
