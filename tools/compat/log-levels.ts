import type { LogLevel } from '../../runtime/module/index.js'

const LEVELS: ReadonlyMap<string, LogLevel> = new Map([
  ['trace', 'debug'],
  ['debug', 'debug'],
  ['info', 'info'],
  ['warn', 'warn'],
  ['warning', 'warn'],
  ['error', 'error'],
  ['fatal', 'error'],
  ['panic', 'error'],
])

/** Our nearest level to one of mev-boost's or Commit-Boost's. */
export function levelNamed(name: string): LogLevel | undefined {
  return LEVELS.get(name.toLowerCase())
}
