import { LOG_RECORD_MARK } from '../bus/protocol.js'
import type { Log, LogLevel } from '../module/index.js'

function describe(error: Error): string {
  const text = error.stack ?? error.message
  return error.cause instanceof Error ? `${text}\nCaused by ${error.cause.stack ?? error.cause.message}` : text
}

/** Looks at the holder's own value, since a Buffer's `toJSON` has already run on the second argument. */
function plain(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key]
  if (original instanceof Uint8Array) return `0x${Buffer.from(original).toString('hex')}`
  if (original instanceof Error) return describe(original)
  return typeof value === 'bigint' ? value.toString() : value
}

function writer(level: LogLevel): Log[LogLevel] {
  return (message, data) => {
    // pino's order, with the data first, is a common habit.
    if (typeof message === 'object' && message !== null)
      return void writer(level)(String(data ?? ''), { value: message })
    let record: string
    try {
      record = JSON.stringify({ level, message: String(message), data }, plain)
    } catch {
      record = JSON.stringify({ level, message: String(message), data: { omitted: 'not expressible as JSON' } })
    }
    process.stdout.write(`${LOG_RECORD_MARK}${record}\n`)
  }
}

export const log: Log = { debug: writer('debug'), info: writer('info'), warn: writer('warn'), error: writer('error') }
