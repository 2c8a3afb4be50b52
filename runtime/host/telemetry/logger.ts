import { pino } from 'pino'
import type { JsonObject } from '../../../base/canonical-json.js'
import { escapeControls } from '../../../base/escape-controls.js'
import type { LogLevel } from '../../module/index.js'
import { LogFiles } from './log-files.js'

export type Logger = pino.Logger

/** Takes one line of JSON at a time. */
export type LogDestination = { write(line: string): unknown }

export type LogSettings = {
  /** The least that reaches the destination. */
  readonly level?: LogLevel | 'silent' | undefined
  /** Added to each line. */
  readonly fields?: JsonObject
  /** A copy of the log, in daily files. */
  readonly files?: { readonly folder: string; readonly level: LogLevel; readonly keep?: number | undefined }
}

export function createLogger(
  destination: LogDestination,
  { level = 'info', fields, files }: LogSettings,
): { log: Logger; close(): Promise<void> | undefined } {
  const copy = files && { level: files.level, stream: new LogFiles(files.folder, files.keep) }
  const options = {
    level: copy ? 'debug' : level,
    base: fields ?? null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
    // JSON leaves U+009B and U+202E as they are, and a terminal obeys both.
    hooks: { streamWrite: (line: string) => escapeControls(line, '\n') },
  }
  const own = level === 'silent' ? [] : [{ level, stream: destination }]
  return {
    log: pino(options, copy ? pino.multistream([...own, copy]) : destination),
    close: () => copy?.stream.close(),
  }
}
