import { LOG_RECORD_MARK } from '../bus/protocol.js'
import type { Log, LogLevel } from '../module/index.js'

/** Looks at the holder's own value, since a Buffer's `toJSON` has already run on the second argument. */
function plain(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key]
  if (original instanceof Uint8Array) return `0x${Buffer.from(original).toString('hex')}`
  if (original instanceof Error) return original.stack ?? original.message
  return typeof value === 'bigint' ? value.toString() : value
}

function writer(level: LogLevel): Log[LogLevel] {
  return (message, data) => {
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
