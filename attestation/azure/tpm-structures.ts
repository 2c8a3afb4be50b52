// TPM 2.0 Library, part 2: the structures that a quote is made of. All integers are big-endian.
import { Cursor } from '../../base/binary.js'
import { Malformed } from '../../base/malformed.js'

export const ALGORITHM = { sha256: 0x000b, null: 0x0010, rsassa: 0x0014 } as const
export const PCR_COUNT = 24
export const PCR_BYTES = 32
export const ALL_PCRS: readonly number[] = Array.from({ length: PCR_COUNT }, (_, index) => index)

/** A TPM's restricted key signs bytes that start with this only if the TPM itself made them. */
const GENERATED_BY_TPM = 0xff544347
const ATTEST_QUOTE = 0x8018
const CLOCK_AND_FIRMWARE_BYTES = 17 + 8

export function uintBE(size: 1 | 2 | 4, value: number): Buffer {
  const bytes = Buffer.alloc(size)
  bytes.writeUIntBE(value, 0, size)
  return bytes
}

export function readUintBE(cursor: Cursor, size: 1 | 2 | 4, what: string): number {
  return cursor.take(size, what).readUIntBE(0, size)
}

/** TPM2B: a two-byte length, then the bytes. */
export function tpm2b(...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts)
  return Buffer.concat([uintBE(2, body.length), body])
}

export function readTpm2b(cursor: Cursor, what: string): Buffer {
  return cursor.take(readUintBE(cursor, 2, what), what)
}

/** TPML_PCR_SELECTION for the SHA-256 bank alone. */
export function writeSelection(pcrs: readonly number[]): Buffer {
  const bitmap = Buffer.alloc(PCR_COUNT / 8)
  const bits = pcrs.reduce((all, pcr) => all | (1 << pcr), 0)
  bitmap.writeUIntLE(bits, 0, bitmap.length)
  return Buffer.concat([uintBE(4, 1), uintBE(2, ALGORITHM.sha256), uintBE(1, bitmap.length), bitmap])
}

/** The selected PCRs in rising order. A second list could repeat or reorder them, so only one is accepted. */
export function readSelection(cursor: Cursor): number[] {
  const what = 'the PCR selection'
  const lists = readUintBE(cursor, 4, what)
  if (lists !== 1) throw new Malformed(`it selects PCRs in ${lists} lists, where one is expected`)
  const bank = readUintBE(cursor, 2, what)
  if (bank !== ALGORITHM.sha256) throw new Malformed(`it selects PCR bank 0x${bank.toString(16)}; SHA-256 is 0xb`)
  const bitmap = cursor.take(readUintBE(cursor, 1, what), what)
  if (bitmap.subarray(PCR_COUNT / 8).some(Boolean)) throw new Malformed(`it selects a PCR above ${PCR_COUNT - 1}`)
  return ALL_PCRS.filter((pcr) => (bitmap[pcr >> 3] ?? 0) & (1 << (pcr & 7)))
}

/** What TPM2_Quote signs. */
export type Attest = { readonly nonce: Buffer; readonly selection: readonly number[]; readonly pcrDigest: Buffer }

/** TPMS_ATTEST. Nothing in the result is verified. */
export function parseAttest(bytes: Buffer): Attest {
  const cursor = new Cursor(bytes)
  const magic = readUintBE(cursor, 4, 'the header')
  if (magic !== GENERATED_BY_TPM) throw new Malformed(`it starts with 0x${magic.toString(16)}, not 0xff544347`)
  const type = readUintBE(cursor, 2, 'the header')
  if (type !== ATTEST_QUOTE) throw new Malformed(`its type is 0x${type.toString(16)}; a quote is 0x8018`)
  readTpm2b(cursor, "the signer's name")
  const nonce = readTpm2b(cursor, 'the nonce')
  cursor.take(CLOCK_AND_FIRMWARE_BYTES, 'the clock')
  const selection = readSelection(cursor)
  const pcrDigest = readTpm2b(cursor, 'the PCR digest')
  cursor.end('the PCR digest')
  return { nonce, selection, pcrDigest }
}

/** The bare signature in a TPMT_SIGNATURE that fills the rest of `cursor`. */
export function readSignature(cursor: Cursor): Buffer {
  const what = 'the TPM signature'
  const scheme = readUintBE(cursor, 2, what)
  const hash = readUintBE(cursor, 2, what)
  if (scheme !== ALGORITHM.rsassa || hash !== ALGORITHM.sha256) {
    throw new Malformed(
      `${what} has scheme 0x${scheme.toString(16)} and hash 0x${hash.toString(16)}; RSASSA with SHA-256 is 0x14 and 0xb`,
    )
  }
  const signature = readTpm2b(cursor, what)
  cursor.end(what)
  return signature
}
