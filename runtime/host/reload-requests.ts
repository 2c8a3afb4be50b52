// What the host answers when it is asked to reload. The reload itself loads only on the platform `none`.
import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError } from '../../base/coded-error.js'
import { Pace } from '../../base/pace.js'
import type { Logger } from './telemetry/logger.js'

const MODULE_RELOADS = { burst: 5, everyMs: 1000 }

/** `log` is given when it is the operator who asks. A module that asks gets the error, and nothing is logged. */
export function refuseReload(log?: Logger): Promise<never> {
  const message = 'In an enclave the settings are measured, so they change only with a restart and a new workload ID.'
  log?.warn(`No reload. ${message}`)
  return Promise.reject(new CodedError('RELOAD_UNAVAILABLE', message))
}

/** For modules' requests, since a reload keeps the host busy. All that wait for their turn share one. */
export function paceReloads(reload: () => Promise<void>): () => Promise<void> {
  const pace = new Pace(MODULE_RELOADS)
  let waiting: Promise<void> | undefined
  return () => {
    waiting ??= sleep(pace.reserve(), undefined, { ref: false }).then(() => {
      waiting = undefined
      return reload()
    })
    return waiting
  }
}
