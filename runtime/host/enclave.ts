// An enclave's life: its log, its parent, and the shutdown that undoes whatever was started.

import { type CodedError, messageOf } from '../../base/coded-error.js'
import { parentLog } from '../parent/parent-log.js'
import type { Volume } from '../store/volume.js'
import { assemble } from './assembly.js'
import type { Boot } from './boot.js'
import type { Enclave, EnclaveOptions } from './enclave-types.js'
import { directTransport, transportsOf } from './network/transport.js'
import type { Plan } from './plan.js'
import { openPlatform } from './platforms.js'
import { HostMetrics } from './telemetry/host-metrics.js'
import { createLogger } from './telemetry/logger.js'
import { standardError } from './telemetry/standard-error.js'

const LOG_FLUSH_MS = 1000

/** What an image's init has found, in place of the defaults. */
export type Surroundings = { readonly volume?: Volume | undefined; readonly hasOwnNetwork?: boolean }

/** Measures the plan, and then runs it. If any step fails, those before it are undone. */
export async function bootPlan(
  readPlan: () => Promise<Plan>,
  options: EnclaveOptions,
  { volume, hasOwnNetwork }: Surroundings = {},
): Promise<Enclave> {
  const plan = await readPlan()
  const parent =
    options.parent === undefined
      ? undefined
      : (await import('../parent/parent.js')).attachParent(options.parent, (problem) => onParent(problem))
  const destination = parent ? parentLog(parent.link) : standardError
  const { logs } = plan.configuration
  const settings = { ...logs, level: options.logLevel ?? logs?.level }
  const { log, close: closeLog } = createLogger(options.log ?? destination, settings)
  // The parent cannot be told that it is missing.
  const localLog = parent && !options.log ? createLogger(standardError, { level: settings.level }).log : log
  const onParent = (problem: string | undefined): void =>
    problem ? localLog.warn(`Waiting for the parent. ${problem}`) : localLog.info('The parent is there')
  const warnOf = (planned: Plan): Plan => {
    for (const warning of planned.configuration.warnings ?? []) log.warn(warning)
    return planned
  }

  const steps: (() => unknown)[] = [() => parent?.link.close(), () => destination.flush(LOG_FLUSH_MS), closeLog]
  const giveUp = (): void => parent?.link.stopWaiting()
  options.signal?.addEventListener('abort', giveUp)
  let closing: Promise<void> | undefined
  const shutDown = async (): Promise<void> => {
    for (const step of steps.toReversed()) {
      try {
        await step()
      } catch (error) {
        log.error(`A step of the shutdown failed: ${messageOf(error)}`)
      }
    }
  }
  let onStopped = (_: CodedError | undefined): void => {}
  const stopped = new Promise<CodedError | undefined>((resolve) => {
    onStopped = resolve
  })
  const stop = (reason?: CodedError): Promise<void> => {
    closing ??= shutDown().then(() => onStopped(reason))
    return closing
  }
  const close = (): Promise<void> => stop()
  try {
    const platform = await openPlatform(options)
    const boot: Boot = {
      plan: warnOf(plan),
      replan: async () => warnOf(await readPlan()),
      platform,
      parent,
      transportFor: transportsOf(plan.workload, parent && !hasOwnNetwork ? parent.transport : directTransport),
      volume: volume ?? parent?.volume,
      log,
      metrics: new HostMetrics(),
      onClose: (step) => steps.push(step),
    }
    const running = await assemble(boot, options, () => closing !== undefined)
    parent?.superseded.then((reason) => {
      localLog.error(reason.message)
      return stop(reason)
    })
    return { ...running, stopped, close }
  } catch (error) {
    await close()
    throw error
  } finally {
    options.signal?.removeEventListener('abort', giveUp)
  }
}
