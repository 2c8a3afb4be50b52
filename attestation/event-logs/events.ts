import { createHash } from 'node:crypto'
import type { Json } from '../../base/canonical-json.js'

export type LogFormat = 'redoubt' | 'ccel' | 'tpm' | 'dstack'

/** The hashes that registers are kept in, with their TPM algorithm IDs and sizes. */
export const BANKS = {
  sha1: { id: 0x0004, size: 20 },
  sha256: { id: 0x000b, size: 32 },
  sha384: { id: 0x000c, size: 48 },
  sha512: { id: 0x000d, size: 64 },
} as const

export type Bank = keyof typeof BANKS

/** One extension of a register. */
export type LogEvent = {
  /** As results name it: `rtmr2`, `pcr4`. */
  readonly register: string
  readonly digest: Buffer
  /** For people. The digest vouches for it only where there is `content`. */
  readonly label: string
  /** What the digest was computed from, where the format lets a verifier compute it. */
  readonly content?: Json
}

/** A log of any format, in one bank. */
export type Replay = {
  readonly format: LogFormat
  readonly events: readonly LogEvent[]
  /** What the registers that the log speaks for hold after it. */
  readonly registers: ReadonlyMap<string, Buffer>
}

/** A register starts at zero, unless `initial` has it. Those in `initial` count even if no event touches them. */
export function replayEvents(
  format: LogFormat,
  events: readonly LogEvent[],
  bank: Bank,
  initial: Readonly<Record<string, Buffer>> = {},
): Replay {
  const zero = Buffer.alloc(BANKS[bank].size)
  const registers = new Map(Object.entries(initial))
  for (const { register, digest } of events) {
    const before = registers.get(register) ?? zero
    registers.set(register, createHash(bank).update(before).update(digest).digest())
  }
  const inOrder = [...registers].sort(([a], [b]) => a.length - b.length || (a < b ? -1 : 1))
  return { format, events, registers: new Map(inOrder) }
}
