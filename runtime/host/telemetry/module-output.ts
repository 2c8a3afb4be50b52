import type { Readable } from 'node:stream'
import { LOG_RECORD_MARK } from '../../bus/protocol.js'
import type { LogLevel } from '../../module/index.js'
import type { Locate } from '../measurement/source-lines.js'
import type { Logger } from './logger.js'
import type { Redactor } from './redactor.js'

const LEVELS: readonly unknown[] = ['debug', 'info', 'warn', 'error']
const MAX_LINE_CHARACTERS = 16_384
/** Read beyond the limit before cutting, so that a secret which straddles it is still recognised. */
const REDACTION_MARGIN = 256
const PER_SECOND = { lines: 2000, characters: 2 * 2 ** 20 } as const

/** Turns what a module prints into log lines under its name, within limits that leave the host free for the others. */
export function relayOutput(
  stream: Readable,
  level: LogLevel,
  log: Logger,
  redactor: Redactor,
  locate: Locate = String,
): void {
  let partial = ''
  let second = { ends: 0, lines: 0, characters: 0, dropped: 0 }
  const emit = (raw: string): void => {
    if (raw.trim() === '') return
    if (++second.lines > PER_SECOND.lines) return void second.dropped++
    const line = redactor.redactStart(raw, MAX_LINE_CHARACTERS)
    if (raw.length > MAX_LINE_CHARACTERS) {
      return void log[level](`${line} [cut at the limit of ${MAX_LINE_CHARACTERS} characters]`)
    }
    const record = line.startsWith(LOG_RECORD_MARK) ? parseRecord(locate(line.slice(1))) : undefined
    if (record) log[record.level]({ data: record.data }, record.message)
    else log[level](locate(line.replace(LOG_RECORD_MARK, '')))
  }
  const reportDropped = (): void => {
    if (second.dropped > 0) log.warn(`Dropped ${second.dropped} lines over the limit of ${PER_SECOND.lines} a second`)
    second.dropped = 0
  }

  stream.setEncoding('utf8').on('error', () => {})
  stream.on('data', (text: string) => {
    const now = performance.now()
    if (now >= second.ends) second = { ends: now + 1000, lines: 0, characters: 0, dropped: 0 }
    second.characters += text.length
    const lines = (partial + text).split('\n').map((line) => line.slice(0, MAX_LINE_CHARACTERS + REDACTION_MARGIN))
    partial = lines.pop() ?? ''
    for (const line of lines) emit(line)
    if (second.lines <= PER_SECOND.lines && second.characters <= PER_SECOND.characters) return
    reportDropped()
    stream.pause()
    setTimeout(() => stream.resume(), second.ends - now).unref()
  })
  stream.on('end', () => {
    emit(partial)
    reportDropped()
  })
}

function parseRecord(json: string): { level: LogLevel; message: string; data: unknown } | undefined {
  try {
    const { level, message, data } = JSON.parse(json) as Record<string, unknown>
    return LEVELS.includes(level) && typeof message === 'string'
      ? { level: level as LogLevel, message, data }
      : undefined
  } catch {
    return undefined
  }
}
