import { VerificationError } from '../errors.js'

/** When a signed thing holds, in milliseconds. Kept apart from its signature, since only that can be remembered. */
export type Validity = {
  readonly subject: string
  readonly from: number
  readonly until: number
  readonly expiredCode: 'CERTIFICATE_EXPIRED' | 'CRL_EXPIRED' | 'COLLATERAL_EXPIRED'
}

const iso = (time: number): string => new Date(time).toISOString()

/** Refuses unless every period includes `at`. Gives the earliest end. */
export function checkValidity(periods: readonly Validity[], at: number): number {
  let earliest = Number.POSITIVE_INFINITY
  for (const { subject, from, until, expiredCode } of periods) {
    if (at < from) {
      throw new VerificationError(
        'NOT_YET_VALID',
        `${subject} is valid from ${iso(from)}, but the time is ${iso(at)}. Check the clock, or use collateral from that time.`,
      )
    }
    if (at > until) {
      throw new VerificationError(
        expiredCode,
        `${subject} expired at ${iso(until)}, and the time is ${iso(at)}. Get a fresh one, or check old evidence as of its own time with --at (at).`,
      )
    }
    earliest = Math.min(earliest, until)
  }
  return earliest
}
