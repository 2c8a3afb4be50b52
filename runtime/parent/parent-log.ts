import type { LogDestination } from '../host/telemetry/logger.js'
import { QueuedLog } from '../host/telemetry/queued-log.js'
import type { ParentLink } from './link.js'

/** Lines at once. With each line's own limit, they fit a frame. */
const BATCH_LINES = 64
const MAX_LINE_CHARACTERS = 64 * 2 ** 10

/** Sends log lines to the parent. They wait in memory, up to a limit, while it is away. */
export function parentLog(link: ParentLink): LogDestination & Pick<QueuedLog, 'flush'> {
  return new QueuedLog(async (text) => {
    const lines = text.trimEnd().split('\n')
    for (let at = 0; at < lines.length; at += BATCH_LINES) {
      const batch = lines.slice(at, at + BATCH_LINES).map((line) => line.slice(0, MAX_LINE_CHARACTERS))
      // Losing whoever reads the logs is no reason to stop serving.
      await link.call('log', batch).catch(() => {})
    }
  })
}
