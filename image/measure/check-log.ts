import { VerificationError } from '../../attestation/errors.js'
import { firstDifference } from '../../attestation/event-logs/differences.js'
import { type LogEvent, replayEvents } from '../../attestation/event-logs/events.js'
import { readBootLog } from '../../attestation/event-logs/replay.js'
import { parseTcgLog } from '../../attestation/event-logs/tcg.js'
import { parsing } from '../build/read-image.js'
import type { Uki } from '../formats/uki.js'
import { type BootPath, digestsOfUki, pcrEvents, rtmrEvents } from './boot-events.js'

/** Where the stub records what it was handed from outside the image. */
const OUTSIDE_PCRS = ['pcr12', 'pcr13']

/** Compares the firmware's own log, a TPM's or a CCEL, with the prediction. Gives the registers that agree. */
export function checkBootLog(bytes: Uint8Array, uki: Uki, boot: BootPath, rtmr0: readonly LogEvent[]): string[] {
  const found = parsing('The event log', 'EVENT_LOG_MALFORMED', () => {
    const log = parseTcgLog(bytes)
    return readBootLog(log, log.banks.includes('sha256') ? 'sha256' : 'sha384')
  })
  const bank = found.events[0]?.digest.length === 32 ? 'sha256' : 'sha384'
  const digests = digestsOfUki(uki, bank)
  const isTpm = found.format === 'tpm'
  const expected = replayEvents(
    found.format,
    isTpm ? pcrEvents(digests, boot) : [...rtmr0, ...rtmrEvents(digests, boot)],
    bank,
  )
  const registers = [...expected.registers.keys(), ...(isTpm ? OUTSIDE_PCRS : [])]
  for (const register of registers) {
    const difference = firstDifference(found, expected, register)
    if (!difference) continue
    throw new VerificationError(
      'EVENT_LOG_MISMATCH',
      `The firmware's log is not the predicted one. ${difference} Check that it is this image's, and that --boot says how it was started.`,
    )
  }
  return registers
}
