// Replays each log at hand against the registers of evidence that has been verified.
import { fromHex, type Hex, isZero, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { parseAs, VerificationError } from '../errors.js'
import type { Workload } from '../module-events.js'
import { digestsByRtmr, readCcel } from './ccel.js'
import { firstDifference } from './differences.js'
import type { LogFormat, Replay } from './events.js'
import { type LogPlatform, readModuleLog } from './redoubt.js'
import { type ReadLog, readBootLog, readLog } from './replay.js'
import { parseTcgLog } from './tcg.js'
import { checkCommandLine, checkModuleLog } from './tdx-log-checks.js'

export type { Bank, LogFormat } from './events.js'
export { type ReplayedEvent, type ReplayedLog, type ReplayOptions, replayEventLog } from './replay.js'

export type Logs = {
  readonly moduleLog?: string | Uint8Array | undefined
  /** A CCEL or a TPM log. */
  readonly bootLog?: Uint8Array | undefined
  readonly commandLine?: string | undefined
  /** Of any format. It takes the place of the module log or the boot log, if it is one. */
  readonly eventLog?: string | Uint8Array | undefined
  /** Of any format. The log of its kind must equal it. Without such a log, it is itself replayed. */
  readonly expectedLog?: string | Uint8Array | undefined
}

/** `registers` holds only what the evidence signs. */
export type Measured = { readonly platform: LogPlatform; readonly registers: Readonly<Record<string, Hex | undefined>> }

/** A log that matches the evidence, and the registers in which it does. It says nothing of any other. */
export type Replayed = { format: LogFormat; registers: string[] }

export type CheckedLogs = { workload?: Workload; replayed: Replayed[] }

const NAMES = { redoubt: 'module log', ccel: 'boot log', tpm: 'TPM log', dstack: 'dstack log' } as const

/** Linux's integrity measurement extends it, and keeps a log of its own. */
const IMA_PCR = 'pcr10'

export function checkLogs(logs: Logs, measured: Measured): CheckedLogs {
  const { platform } = measured
  const read = (input: Logs['eventLog'], subject: string): ReadLog | undefined =>
    input === undefined ? undefined : readLog(input, subject, { platform, bank: 'sha256' })
  const given = read(logs.eventLog, 'The event log')
  const expected = asOption(() => read(logs.expectedLog, 'The expected log'))
  const choose = (formats: LogFormat[], supplied?: () => ReadLog | undefined): ReadLog | undefined => {
    const ofKind = (log: ReadLog | undefined) => (log && formats.includes(log.format) ? log : undefined)
    return ofKind(given) ?? supplied?.() ?? ofKind(expected)
  }
  const { bootLog, moduleLog, commandLine } = logs
  const boot = choose(['ccel', 'tpm'], () => bootLog && readSuppliedBootLog(bootLog, platform))
  const dstack = choose(['dstack'])
  const replayed = [boot, dstack].flatMap((log) => (log ? [checkLog(log, expected, measured)] : []))
  if (commandLine !== undefined) checkBootedWith(commandLine, boot, platform)

  const modules = choose(['redoubt'], () => (moduleLog === undefined ? undefined : readModuleLog(moduleLog, platform)))
  if (modules) replayed.push(checkModules(modules, expected, measured, commandLine))
  // An expected log is never passed over, even when the log of its kind has the other format.
  if (expected && !replayed.some(({ format }) => format === expected.format)) {
    replayed.push(checkLog(expected, expected, measured))
  }
  return { ...(modules?.workload && { workload: modules.workload }), replayed }
}

/** The expected log is the caller's own, so a fault in it says nothing about the evidence. */
function asOption<Log>(read: () => Log): Log {
  try {
    return read()
  } catch (error) {
    if (!(error instanceof VerificationError)) throw error
    const prefix = error.message.startsWith('The expected log') ? '' : 'The expected log cannot be read. '
    throw new CodedError('OPTION_INVALID', prefix + error.message)
  }
}

function readSuppliedBootLog(bytes: Uint8Array, platform: LogPlatform): Replay {
  return parseAs('EVENT_LOG_MALFORMED', 'The boot log', () => {
    const log = parseTcgLog(bytes)
    return platform === 'tdx' ? readCcel(log) : readBootLog(log, 'sha256')
  })
}

function checkBootedWith(commandLine: string, boot: Replay | undefined, platform: LogPlatform): void {
  if (platform !== 'tdx')
    throw unbound(`A command line can be checked only on TDX, and this is ${platform}. Leave it out.`)
  if (!boot) throw unbound('A command line proves nothing without the boot log. Pass both.')
  checkCommandLine(commandLine, { digests: digestsByRtmr(boot.events) })
}

/** The registers that both the log and the evidence speak for, each with what the evidence says. */
function covered(log: Replay, { platform, registers }: Measured): Map<string, Hex> {
  // Nitro's PCRs share their names with a TPM's, and nothing else.
  const names = log.format === 'tpm' && platform !== 'azure-tdx' ? [] : [...log.registers.keys()]
  return new Map(names.flatMap((name) => (name !== IMA_PCR && registers[name] ? [[name, registers[name]]] : [])))
}

function checkLog(log: Replay, anyExpected: Replay | undefined, measured: Measured): Replayed {
  const expected = anyExpected?.format === log.format ? anyExpected : undefined
  const registers = covered(log, measured)
  const subject = `The ${log === expected ? 'expected log' : NAMES[log.format]}`
  for (const [name, held] of registers) {
    if (valueIn(log, name) === held) continue
    const finding = `${subject} replays to ${valueIn(log, name)}, but ${name.toUpperCase()} holds ${held}.`
    throw mismatch(finding, differenceIn(name, log, expected), 'The log was edited, or belongs to another enclave.')
  }
  if (!log.events.some(({ register }) => registers.has(register))) throw touchesNothing(subject, log, measured)
  if (expected) checkAsExpected(log, expected, measured)
  return { format: log.format, registers: [...registers.keys()] }
}

function checkModules(
  log: Replay,
  expected: Replay | undefined,
  measured: Measured,
  commandLine: string | undefined,
): Replayed {
  const { rtmr3 } = measured.registers
  if (measured.platform !== 'tdx' || !rtmr3 || !isZero(fromHex(rtmr3))) return checkLog(log, expected, measured)
  // The kernel could not extend RTMR3, so the command line, which is in RTMR2, must name the log.
  const named = valueIn(log, 'rtmr3')
  const expectedModules = expected?.format === 'redoubt' ? expected : undefined
  try {
    checkModuleLog(fromHex(named), fromHex(rtmr3), commandLine)
  } catch (error) {
    if (!(error instanceof VerificationError) || error.code !== 'EVENT_LOG_MISMATCH') throw error
    throw mismatch(error.message, differenceIn('rtmr3', log, expectedModules))
  }
  if (expectedModules && valueIn(expectedModules, 'rtmr3') !== named) {
    const finding = `The expected log replays to ${valueIn(expectedModules, 'rtmr3')}, but the kernel command line names ${named}.`
    throw mismatch(finding, differenceIn('rtmr3', log, expectedModules), RUNS_SOMETHING_ELSE)
  }
  return { format: 'redoubt', registers: ['rtmr2'] }
}

const RUNS_SOMETHING_ELSE = 'The enclave runs something else. Do not trust it, or update the expected log.'

function checkAsExpected(log: Replay, expected: Replay, measured: Measured): void {
  const registers = new Map([...covered(log, measured), ...covered(expected, measured)])
  for (const [name, held] of registers) {
    if (valueIn(expected, name) === held) continue
    const finding = `The expected log replays to ${valueIn(expected, name)}, but ${name.toUpperCase()} holds ${held}.`
    throw mismatch(finding, differenceIn(name, log, expected), RUNS_SOMETHING_ELSE)
  }
  // The enclave chooses what its quote covers, and must not escape an expectation that way.
  const unsigned = [...expected.registers.keys()].find((name) => name !== IMA_PCR && !registers.has(name))
  if (unsigned) {
    throw unbound(
      `The expected log extends ${unsigned.toUpperCase()}, which the evidence does not cover. Get evidence that does.`,
    )
  }
}

/** A register that the log leaves alone is zero. */
function valueIn({ registers, events }: Replay, name: string): Hex {
  return toHex(registers.get(name) ?? Buffer.alloc(events[0]?.digest.length ?? 0))
}

function differenceIn(register: string, log: Replay, expected: Replay | undefined): string | undefined {
  if (!expected || expected === log) return undefined
  return firstDifference(log, expected, register) ?? 'The log and the expected log have the same events there.'
}

function touchesNothing(subject: string, { events }: Replay, { platform }: Measured): VerificationError {
  const names = [...new Set(events.map(({ register }) => register.toUpperCase()))].join(', ')
  const finding = names ? `is about ${names}, which this ${platform} evidence does not cover` : 'has no events'
  return unbound(`${subject} ${finding}, so it proves nothing. Pass the log of the enclave that made the evidence.`)
}

function unbound(message: string): VerificationError {
  return new VerificationError('EVENT_LOG_UNBOUND', message)
}

function mismatch(...sentences: (string | undefined)[]): VerificationError {
  return new VerificationError('EVENT_LOG_MISMATCH', sentences.filter(Boolean).join(' '))
}
