// Tells the four formats apart by their content.

import { type Hex, toHex } from '../../base/bytes.js'
import type { Json } from '../../base/canonical-json.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import { Malformed, parseJson, printable } from '../../base/malformed.js'
import { textOf } from '../../base/text.js'
import { parseAs } from '../errors.js'
import type { Workload } from '../module-events.js'
import { MAX_LOG_BYTES } from '../module-log.js'
import { isCcel, readCcel } from './ccel.js'
import { readDstackLog } from './dstack.js'
import { BANKS, type Bank, type LogFormat, type Replay } from './events.js'
import { type LogPlatform, readModuleLog } from './redoubt.js'
import { isTcgLog, parseTcgLog, type TcgLog } from './tcg.js'
import { readTpmLog } from './tpm.js'

/** `workload` is there for a module log. */
export type ReadLog = Replay & { readonly workload?: Workload }

export type Reading = {
  /** Chooses the register of a module log. */
  readonly platform: LogPlatform
  /** Of a TPM log. Left out, it is SHA-256 if the log has it, and otherwise the log's strongest. */
  readonly bank?: Bank | undefined
}

/** Reads and replays a log of any format. It means nothing until its registers are found in evidence. */
export function readLog(input: string | Uint8Array, subject: string, reading: Reading): ReadLog {
  return parseAs('EVENT_LOG_MALFORMED', subject, () => {
    if (typeof input !== 'string' && isTcgLog(input)) return readBootLog(parseTcgLog(input), reading.bank)
    const text = readText(input)
    const json = parseJson(text)
    // `inspect --json` and a challenge reply hold a module log as text.
    const held = fieldOf(json, 'eventLog')
    if (typeof held === 'string') return readModuleLog(held, reading.platform)
    // The reply of dstack's GetQuote holds the log as JSON text inside JSON.
    const inner = fieldOf(json, 'event_log') ?? json
    const list = typeof inner === 'string' ? parseJson(inner) : inner
    return Array.isArray(list) ? readDstackLog(list) : readModuleLog(text, reading.platform)
  })
}

export function readBootLog(log: TcgLog, bank: Bank | undefined): Replay {
  if (isCcel(log)) return readCcel(log)
  const strongest = log.banks.includes('sha256') ? undefined : log.banks.at(-1)
  return readTpmLog(log, bank ?? strongest ?? 'sha256')
}

function readText(input: string | Uint8Array): string {
  if (Buffer.byteLength(input) > MAX_LOG_BYTES) throw new Malformed(`it is over the limit of ${MAX_LOG_BYTES} bytes`)
  try {
    return textOf(input, 'The log')
  } catch (error) {
    throw codeOf(error) === 'TEXT_ENCODING' ? new Malformed('it is neither text nor a CCEL or TPM log') : error
  }
}

export type ReplayOptions = {
  /** The bank of a TPM log (by default SHA-256), or `sha256` for a module log as Azure keeps it. */
  readonly bank?: Bank | undefined
}

export type ReplayedEvent = {
  register: string
  digest: Hex
  /** For people. Without `content`, it is only what the log claims: the digest does not cover it. */
  label: string
  /** What the digest was recomputed from: an event of a module log, or a dstack run-time event. */
  content?: Json
}

export type ReplayedLog = { format: LogFormat; events: ReplayedEvent[]; registers: Record<string, Hex> }

/**
 * Replays a module log, a CCEL, a TPM log or dstack's JSON, and gives the registers that it leads to. Nothing is
 * verified: pass the log to `verifyEvidence` as `eventLog` for that.
 *
 * @example
 * const { registers } = replayEventLog(await readFile('binary_bios_measurements'), { bank: 'sha384' })
 * console.log(registers.pcr4)
 */
export function replayEventLog(input: string | Uint8Array, { bank }: ReplayOptions = {}): ReplayedLog {
  if (bank !== undefined && !Object.hasOwn(BANKS, bank)) {
    const known = Object.keys(BANKS).join(', ')
    throw new CodedError('OPTION_INVALID', `The bank is "${printable(String(bank))}"; it must be one of ${known}.`)
  }
  const platform = bank === 'sha256' ? 'azure-tdx' : 'tdx'
  const { format, events, registers } = readLog(input, 'The event log', { platform, bank })
  if (bank && [...registers.values()].some(({ length }) => length !== BANKS[bank].size)) {
    throw new CodedError('OPTION_INVALID', `A log of the format "${format}" has no ${bank} bank. Leave the bank out.`)
  }
  return {
    format,
    events: events.map((event) => ({ ...event, digest: toHex(event.digest) })),
    registers: Object.fromEntries([...registers].map(([name, value]) => [name, toHex(value)])),
  }
}
