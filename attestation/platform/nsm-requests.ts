// The Nitro Secure Module's messages. One with fields is a map with one key; one without is a bare string.
import { encode } from 'cborg'
import * as z from 'zod'
import { asBuffer } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { Malformed, parseShape, printable } from '../../base/malformed.js'
import { asObject, decodeCbor } from '../nitro/cbor.js'
import type { NsmTransport } from './nsm-ioctl.js'

const bytes = z.instanceof(Uint8Array).transform(asBuffer)

const REPLIES = {
  describePcr: z.object({ lock: z.boolean(), data: bytes }),
  extendPcr: z.object({ data: bytes }),
  attestation: z.object({ document: bytes }),
}

export type Nsm = {
  describePcr(index: number): Promise<{ lock: boolean; data: Buffer }>
  /** The PCR becomes SHA-384 of its old value and `data`. */
  extendPcr(index: number, data: Buffer): Promise<unknown>
  lockPcr(index: number): Promise<unknown>
  attest(userData: Uint8Array): Promise<Buffer>
}

/** A message's name, and its fields if it has any. */
export function readMessage(cbor: Uint8Array): { name: string; body: unknown } {
  const message = decodeCbor(cbor, 'the message')
  if (typeof message === 'string') return { name: message, body: undefined }
  const [entry, ...others] = message instanceof Map ? message : []
  if (!entry || others.length > 0) throw new Malformed('it is neither a name nor a map with one key')
  return { name: String(entry[0]), body: asObject(entry[1]) }
}

export function nsmOver(transport: NsmTransport): Nsm {
  async function ask<T>(name: string, fields: object, schema: z.ZodType<T>): Promise<T> {
    const cbor = await transport(encode({ [name]: fields }))
    try {
      const reply = readMessage(cbor)
      if (reply.name === name) return parseShape(schema, reply.body)
      const found = reply.name === 'Error' ? `the error ${reply.body}` : `a reply to ${reply.name}`
      throw failed(name, printable(found))
    } catch (error) {
      throw error instanceof Malformed ? failed(name, `a malformed reply: ${error.message}`) : error
    }
  }
  return {
    describePcr: (index) => ask('DescribePCR', { index }, REPLIES.describePcr),
    extendPcr: (index, data) => ask('ExtendPCR', { index, data }, REPLIES.extendPcr),
    lockPcr: (index) => ask('LockPCR', { index }, z.undefined()),
    async attest(userData) {
      const fields = { user_data: userData, nonce: null, public_key: null }
      return (await ask('Attestation', fields, REPLIES.attestation)).document
    },
  }
}

function failed(request: string, found: string): CodedError {
  return new CodedError(
    'DEVICE_FAILED',
    `The Nitro Secure Module answered ${request} with ${found}. Restart the enclave.`,
  )
}
