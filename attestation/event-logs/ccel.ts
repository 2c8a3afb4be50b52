// A TDX guest's boot log (UEFI 2.10, 38.3): the TCG's format, with indices 1 to 4 for RTMR0 to RTMR3.
import { sized, uintLE } from '../../base/binary.js'
import { Malformed } from '../../base/malformed.js'
import { parseAs } from '../errors.js'
import { REGISTER_BYTES, replay } from '../register.js'
import { BANKS, type LogEvent, type Replay, replayEvents } from './events.js'
import { extendedIn, NO_ACTION, parseTcgLog, SIGNATURE, type TcgLog } from './tcg.js'

const EVENT_TAG = 6
const SHA384 = BANKS.sha384.id

export const RTMRS = ['rtmr0', 'rtmr1', 'rtmr2', 'rtmr3'] as const

export type BootLog = {
  /** The digests extended into RTMR0 to RTMR3, in order. */
  readonly digests: readonly (readonly Buffer[])[]
  /** Without padding. */
  readonly length: number
}

/** A TPM log starts with index 0. So do some CCELs, but those have one bank and no event for PCR 0. */
export function isCcel({ headerIndex, banks, events }: TcgLog): boolean {
  if (headerIndex !== 0) return true
  return banks.join() === 'sha384' && events.every(({ index, type }) => type === NO_ACTION || RTMRS[index - 1])
}

function eventsOf(log: TcgLog): LogEvent[] {
  return extendedIn(log, 'sha384').map(({ index, digest, label }) => {
    const register = RTMRS[index - 1]
    if (!register) throw new Malformed(`an event has index ${index}, where 1 to 4 stand for RTMR0 to RTMR3`)
    return { register, digest, label }
  })
}

/** The log always speaks for RTMR0 to RTMR2. Applications extend RTMR3 without writing to it. */
export function readCcel(log: TcgLog): Replay {
  const zero = Buffer.alloc(REGISTER_BYTES)
  return replayEvents('ccel', eventsOf(log), 'sha384', { rtmr0: zero, rtmr1: zero, rtmr2: zero })
}

export function digestsByRtmr(events: readonly LogEvent[]): BootLog['digests'] {
  return RTMRS.map((name) => events.filter(({ register }) => register === name).map(({ digest }) => digest))
}

export function parseCcel(input: Uint8Array): BootLog {
  return parseAs('EVENT_LOG_MALFORMED', 'The boot log', () => {
    const log = parseTcgLog(input)
    return { digests: digestsByRtmr(eventsOf(log)), length: log.length }
  })
}

/** RTMR0 to RTMR3 as the log leaves them. */
export function replayCcel({ digests }: BootLog): Buffer[] {
  return digests.map(replay)
}

/** The inverse of `parseCcel`, with no event data. */
export function writeCcel(digests: BootLog['digests']): Buffer {
  const platformClassAndVersion = Buffer.from('0000000000020002', 'hex')
  const algorithms = [uintLE(4, 1), uintLE(2, SHA384), uintLE(2, 48)]
  const header = sized(4, SIGNATURE, platformClassAndVersion, ...algorithms, uintLE(1, 0))
  const events = digests.flatMap((list, rtmr) =>
    list.flatMap((digest) => [
      uintLE(4, rtmr + 1),
      uintLE(4, EVENT_TAG),
      uintLE(4, 1),
      uintLE(2, SHA384),
      digest,
      sized(4),
    ]),
  )
  return Buffer.concat([uintLE(4, 1), uintLE(4, NO_ACTION), Buffer.alloc(20), header, ...events])
}
