import { pino } from 'pino'
import type { LogLevel } from '../module/index.js'

export type Logger = pino.Logger

/** Takes one line of JSON at a time. */
export type LogDestination = { write(line: string): unknown }

export function createLogger(destination: LogDestination, level: LogLevel): Logger {
  return pino(
    {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    destination,
  )
}
