import { MAX_DOCUMENT_BYTES, tooLarge } from '../../../attestation/evidence.js'
import { verifyEvidence } from '../../../attestation/verifier.js'
import { CodedError, codeOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { type CheckFlags, readCheckFlags, readOptionalFile } from '../flags/check-flags.js'
import { describeVerified, row } from '../output/describe.js'
import { print } from '../output/print.js'

type Flags = CheckFlags & { readonly at?: string; readonly eventLog?: string; readonly nonce?: string }

/** A time without a zone is UTC, so that a command means the same on every machine. */
function parseTime(text: string): Date {
  const [, day, time = '00:00', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?)?$/i.exec(text) ?? []
  const date = /^\d{1,11}$/.test(text) ? new Date(Number(text) * 1000) : new Date(`${day}T${time}${zone}`)
  // Date would quietly turn 30 February into March.
  if (!Number.isNaN(date.getTime()) && (!day || new Date(day).toISOString().startsWith(day))) return date
  throw new CodedError(
    'OPTION_INVALID',
    `--at is "${text}"; give Unix seconds, or ISO 8601 as in 2025-06-20T00:00:00Z.`,
  )
}

export async function verify(file: string, flags: Flags): Promise<void> {
  const evidence = await readUserFile(file, 'evidence', MAX_DOCUMENT_BYTES).catch((error: unknown) => {
    throw codeOf(error) === 'FILE_TOO_LARGE' ? tooLarge() : error
  })
  const at = flags.at === undefined ? undefined : parseTime(flags.at)
  const result = await verifyEvidence(evidence, {
    ...(await readCheckFlags(flags)),
    at,
    eventLog: await readOptionalFile(flags.eventLog, 'event log', MAX_DOCUMENT_BYTES),
    nonce: flags.nonce,
  })
  print(result, flags, () => describeVerified(result, at ? [row('As of', at.toISOString())] : []))
}
