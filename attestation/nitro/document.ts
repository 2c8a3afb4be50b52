// The attestation document of AWS's "Nitro Enclaves Attestation Process": a COSE_Sign1 (RFC 9052, 4.2) around a map.

import { type KeyObject, sign, verify } from 'node:crypto'
import { encode } from 'cborg'
import * as z from 'zod'
import { asBuffer, toHex } from '../../base/bytes.js'
import { Malformed, parseShape } from '../../base/malformed.js'
import { parseAs } from '../errors.js'
import { REGISTER_BYTES } from '../register.js'
import type { NitroRegisters } from '../verified.js'
import { asObject, decodeCbor } from './cbor.js'

/** The device's reply, which holds the document, has at most 12,288 bytes. */
const MAX_NITRO_BYTES = 16 * 1024

export const PCR_COUNT = 32
/** The image, the kernel with the first ramdisk, and the other ramdisks. */
export const IMAGE_PCRS = [0, 1, 2] as const
/** The first PCR that an enclave may extend. */
export const MODULE_LOG_PCR = 16

const SIGN1_TAG = 0xd2
const ARRAY_OF_FOUR = 0x84
/** The protected header `{ alg: ES384 }`. */
const ES384 = Buffer.from('a1013822', 'hex')
const SIGNATURE_BYTES = 96
const MAX_FIELD_BYTES = 1024
const LAST_TIME = Date.UTC(9999, 0)

const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array, 'expected bytes')
const bytesOf = (least: number, most: number) =>
  bytes.refine(({ length }) => length >= least && length <= most, `expected ${least} to ${most} bytes`)
const certificate = bytesOf(1, MAX_FIELD_BYTES)
const optional = bytesOf(0, MAX_FIELD_BYTES).nullish()
const pcr = bytes.refine(({ length }) => [32, 48, 64].includes(length), 'expected 32, 48 or 64 bytes')

const envelopeSchema = z.tuple([bytes, z.instanceof(Map), bytes, bytes], 'expected a COSE_Sign1 array of four items')

// AWS signs every field, so one that it adds later is passed over rather than refused.
const payloadSchema = z.object({
  module_id: z.string().regex(/^\P{C}{1,1024}$/u, 'expected 1 to 1024 printable characters'),
  digest: z.literal('SHA384'),
  timestamp: z.int().min(1).max(LAST_TIME),
  pcrs: z.map(z.int().min(0).lt(PCR_COUNT), pcr),
  certificate,
  /** From the root down. */
  cabundle: z.array(certificate).min(1),
  public_key: optional,
  user_data: optional,
  nonce: optional,
})

export type Payload = z.infer<typeof payloadSchema>

export type NitroDocument = {
  readonly payload: Payload
  /** The payload as it was received, which is what is signed. */
  readonly signed: Uint8Array
  readonly signature: Uint8Array
}

/** Whether the bytes start as a COSE_Sign1 does: an array of four, tagged or not, whose first item is a short header. */
export function looksLikeNitro(input: Uint8Array): boolean {
  const [array, header = 0, map = 0] = untagged(input)
  return array === ARRAY_OF_FOUR && header >> 5 === 2 && map >> 5 === 5
}

function untagged(input: Uint8Array): Uint8Array {
  return input.subarray(input[0] === SIGN1_TAG ? 1 : 0)
}

/** Reads the structure. Nothing is checked but its form. */
export function parseDocument(input: Uint8Array): NitroDocument {
  return parseAs('DOCUMENT_MALFORMED', 'The Nitro document', () => {
    if (input.length > MAX_NITRO_BYTES) {
      throw new Malformed(`it has ${input.length} bytes, over the limit of ${MAX_NITRO_BYTES}`)
    }
    const envelope = decodeCbor(untagged(input), 'the COSE envelope')
    const [header, unprotected, signed, signature] = parseShape(envelopeSchema, envelope)
    if (!ES384.equals(header)) {
      throw new Malformed(
        `its protected header is ${toHex(header.subarray(0, 16))}, where ${toHex(ES384)} (ES384) belongs`,
      )
    }
    if (unprotected.size > 0) throw new Malformed('its unprotected header is not empty')
    if (signature.length !== SIGNATURE_BYTES) {
      throw new Malformed(`its signature has ${signature.length} bytes, where it needs ${SIGNATURE_BYTES}`)
    }
    const payload = parseShape(payloadSchema, asObject(decodeCbor(signed, 'the payload')))
    checkPcrs(payload.pcrs)
    return { payload, signed, signature }
  })
}

function checkPcrs(pcrs: Payload['pcrs']): void {
  for (const index of pcrs.has(MODULE_LOG_PCR) ? [...IMAGE_PCRS, MODULE_LOG_PCR] : IMAGE_PCRS) {
    const length = pcrs.get(index)?.length ?? 0
    if (length !== REGISTER_BYTES)
      throw new Malformed(`PCR${index} has ${length} bytes, where it needs ${REGISTER_BYTES}`)
  }
}

export function registersOf({ pcrs }: Pick<Payload, 'pcrs'>): NitroRegisters {
  const inOrder = [...pcrs].sort(([a], [b]) => a - b)
  return Object.fromEntries(inOrder.map(([index, value]) => [`pcr${index}`, toHex(value)])) as NitroRegisters
}

/** The PCRs that a document claims. The document is not verified. */
export function readNitroRegisters(document: Uint8Array): NitroRegisters {
  return registersOf(parseDocument(document).payload)
}

/** RFC 9052, 4.4. */
function toBeSigned(payload: Uint8Array): Uint8Array {
  return encode(['Signature1', ES384, new Uint8Array(0), payload])
}

export function isSignedWith({ signed, signature }: NitroDocument, key: KeyObject): boolean {
  return verify('sha384', toBeSigned(signed), { key, dsaEncoding: 'ieee-p1363' }, signature)
}

/** Wraps an encoded payload as the device does. */
export function signDocument(payload: Uint8Array, key: KeyObject): Buffer {
  const signature = sign('sha384', toBeSigned(payload), { key, dsaEncoding: 'ieee-p1363' })
  return asBuffer(encode([ES384, new Map(), payload, signature]))
}
