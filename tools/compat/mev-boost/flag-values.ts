import { CodedError } from '../../../base/coded-error.js'
import { printable } from '../../../base/malformed.js'
import type { Environment } from '../sidecar.js'
import { FLAGS, type FlagName, type MevBoostFlags } from './flag-table.js'

/** Go's spellings. */
const SWITCH_VALUES = { true: /^(1|t|true)$/i, false: /^(0|f|false)$/i }

/** Each flag's value from the command line, or else from its variable. */
export class FlagValues {
  readonly #flags: MevBoostFlags
  readonly #env: Environment

  constructor(flags: MevBoostFlags, env: Environment) {
    this.#flags = flags
    this.#env = env
  }

  /** The flag or the variable, whichever gave the value. */
  sourceOf(name: FlagName): string {
    return this.#flags[name] === undefined && this.#env[FLAGS[name].env] ? FLAGS[name].env : `-${name}`
  }

  text(name: FlagName): string | undefined {
    const value = this.#flags[name] ?? this.#env[FLAGS[name].env]
    return value === undefined ? undefined : String(value).trim() || undefined
  }

  list(name: FlagName): string[] {
    return (this.text(name) ?? '').split(/[\s,]+/).filter(Boolean)
  }

  isOn(name: FlagName): boolean {
    const text = this.text(name) ?? 'false'
    if (SWITCH_VALUES.true.test(text)) return true
    // Many Node programs read patterns from DEBUG.
    if (SWITCH_VALUES.false.test(text) || this.sourceOf(name) === 'DEBUG') return false
    throw this.invalid(name, 'true or false')
  }

  whole(name: FlagName): number | undefined {
    const text = this.text(name)
    if (text !== undefined && !/^\d{1,15}$/.test(text)) throw this.invalid(name, 'a whole number')
    return text === undefined ? undefined : Number(text)
  }

  /** Go listens on every interface for `:port`, and on IPv4 for `localhost`. */
  address(name: FlagName, fallback: string): string {
    return (this.text(name) ?? fallback).replace(/^:/, '0.0.0.0:').replace(/^localhost:/i, '127.0.0.1:')
  }

  invalid(name: FlagName, expected: string): CodedError {
    return new CodedError(
      'USAGE',
      `${this.sourceOf(name)} is "${printable(this.text(name) ?? '')}"; it must be ${expected}.`,
    )
  }
}
