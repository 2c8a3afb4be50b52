import { setTimeout as sleep } from 'node:timers/promises'
import type { Hex } from '../../base/bytes.js'
import type { ModuleLog } from '../module-log.js'
import { nitroWorkloadId } from '../nitro/workload-id.js'
import { driveNsm } from '../platform/nsm-device.js'
import type { Platform } from '../platform/platform.js'
import { toPem } from '../x509/pem.js'
import { createSoftwareNsm, imagePcrs, type NitroSimulatorOptions } from './nitro-module.js'

export type { NitroSimulatorOptions }

/** The workload ID that a simulator with these options has once it has measured `log`. */
export function simulatedNitroWorkloadId(log: ModuleLog, options: NitroSimulatorOptions = {}): Hex {
  const [pcr0, pcr1, pcr2] = imagePcrs(options)
  return nitroWorkloadId({ pcr0, pcr1, pcr2, pcr16: log.register })
}

/**
 * A Nitro enclave in software: the real device code over a simulated security module. It signs real-format documents
 * under a root of its own, so they verify only when that root is passed in. It protects nothing.
 *
 * @example
 * const simulator = createNitroSimulator()
 * await verifyEvidence(await simulator.quote(new Uint8Array(64)), { trustRoot: simulator.trustRoot })
 */
export function createNitroSimulator(options: NitroSimulatorOptions = {}): Platform & { readonly trustRoot: string } {
  const nsm = createSoftwareNsm(options)
  const { platform } = driveNsm(async (request) => nsm.answer(request))
  return {
    ...platform,
    name: 'sim-nitro',
    simulated: true,
    trustRoot: toPem(nsm.root.der),
    async quote(reportData) {
      const document = await platform.quote(reportData)
      if (options.quoteDelayMs) await sleep(options.quoteDelayMs)
      return document
    },
  }
}
