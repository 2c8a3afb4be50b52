// Ties logs to a TD's registers. The host runs the same checks before it starts that a verifier runs afterwards.
import { isZero, parseHex, sha384, toHex } from '../../base/bytes.js'
import { VerificationError } from '../errors.js'
import { REGISTER_BYTES } from '../register.js'
import type { TdReport } from '../tdx/quote.js'
import { type BootLog, replayCcel } from './ccel.js'

export type Rtmrs = Pick<TdReport, 'rtmr0' | 'rtmr1' | 'rtmr2' | 'rtmr3'>

const LOG_PARAMETER = 'redoubt.log='

/** The kernel parameter that stands for a module log where RTMR3 cannot be extended. */
export function logParameter(register: Buffer): string {
  return LOG_PARAMETER + register.toString('hex')
}

export function namesALog(commandLine: string): boolean {
  return commandLine.includes(LOG_PARAMETER)
}

/** What the kernel's EFI stub measures. */
export function commandLineDigest(commandLine: string): Buffer {
  return sha384(Buffer.from(`${commandLine}\0`, 'utf16le'))
}

export function checkBootLog(log: BootLog, { rtmr0, rtmr1, rtmr2, rtmr3 }: Rtmrs): void {
  const replayed = replayCcel(log)
  // Applications extend RTMR3 without writing to the firmware's log.
  const covered = log.digests[3]?.length ? [rtmr0, rtmr1, rtmr2, rtmr3] : [rtmr0, rtmr1, rtmr2]
  for (const [index, found] of covered.entries()) {
    const expected = replayed[index] as Buffer
    if (found.equals(expected)) continue
    throw mismatch(`The boot log replays to ${toHex(expected)}, but RTMR${index} holds ${toHex(found)}.`)
  }
}

/**
 * The command line must be the first event in RTMR2. Event types are not authenticated, and whoever runs in the guest
 * can append any digest, so no later position shows what the kernel was started with. Nobody can prepend.
 */
export function checkCommandLine(commandLine: string, log: Pick<BootLog, 'digests'>): void {
  if (log.digests[2]?.[0]?.equals(commandLineDigest(commandLine))) return
  throw new VerificationError(
    'EVENT_LOG_MISMATCH',
    'The kernel command line is not the first event in RTMR2. Pass the exact content of /proc/cmdline, and boot Linux 6.9 or later through a loader that measures nothing into RTMR2 before it.',
  )
}

export function checkCommandLineNames(commandLine: string, register: Buffer): void {
  const value = commandLine.split(/\s/).find((word) => word.startsWith(LOG_PARAMETER))
  const named = value && parseHex(value.slice(LOG_PARAMETER.length), REGISTER_BYTES)
  if (!named || commandLine.split(LOG_PARAMETER).length !== 2) {
    throw new VerificationError(
      'EVENT_LOG_UNBOUND',
      `The kernel command line does not name exactly one module log. It must hold ${logParameter(register)} once.`,
    )
  }
  if (!named.equals(register)) {
    throw mismatch(`The module log replays to ${toHex(register)}, but the kernel command line names ${toHex(named)}.`)
  }
}

/** `commandLine` must already have passed `checkCommandLine`. */
export function checkModuleLog(register: Buffer, rtmr3: Buffer, commandLine: string | undefined): void {
  if (rtmr3.equals(register)) return
  if (!isZero(rtmr3)) throw mismatch(`The module log replays to ${toHex(register)}, but RTMR3 holds ${toHex(rtmr3)}.`)
  if (commandLine === undefined) {
    throw new VerificationError(
      'EVENT_LOG_UNBOUND',
      'RTMR3 is zero, so only the kernel command line can vouch for the module log. Pass the whole evidence document, or bootLog and commandLine.',
    )
  }
  checkCommandLineNames(commandLine, register)
}

function mismatch(finding: string): VerificationError {
  return new VerificationError('EVENT_LOG_MISMATCH', `${finding} The log was edited, or belongs to another enclave.`)
}
