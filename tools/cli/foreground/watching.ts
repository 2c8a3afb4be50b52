import { type Restartable, restartOnSave } from '../../kit/restart-on-save.js'
import { type OutputFlags, reportFailure } from '../output/print.js'
import { untilSignal } from './signals.js'

/** A failure is printed as a command's is, but does not end it. */
export function watching(work: Omit<Restartable, 'report'>, { json }: OutputFlags): Promise<void> {
  const report = (error: unknown): void => {
    reportFailure(error, json)
    process.exitCode = undefined
    if (!json) process.stderr.write('Waiting for the next save.\n')
  }
  return restartOnSave({ ...work, report }, untilSignal())
}
