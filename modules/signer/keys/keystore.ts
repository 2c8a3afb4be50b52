// EIP-2335 on node:crypto, whose key derivation runs on other threads, so that signing goes on while keys load.

import { createDecipheriv, hash, pbkdf2, scrypt, timingSafeEqual } from 'node:crypto'
import { looseHexSchema } from 'redoubt/ethereum'
import { CodedError, fieldOf, fromHex } from 'redoubt/module'
import * as z from 'zod'
import { LIMITS } from '../limits.js'

const MAX_SALT_BYTES = 256

const bytes = (length?: number) => looseHexSchema(length).transform(fromHex)
const salt = bytes().refine(({ length }) => length <= MAX_SALT_BYTES, `must be at most ${MAX_SALT_BYTES} bytes`)
/** A Prysm wallet's is as long as its list of keys. */
const ciphertext = bytes().refine(({ length }) => length > 0, 'must be bytes in hex')

const derivation = { dklen: z.int().min(32).max(64), salt }

const kdfSchema = z.discriminatedUnion('function', [
  z.object({
    function: z.literal('scrypt'),
    params: z
      .object({ ...derivation, n: z.int().min(2), r: z.int().min(1).max(64), p: z.int().min(1).max(16) })
      .refine(({ n }) => Number.isInteger(Math.log2(n)), 'n must be a power of two')
      .refine(
        ({ n, r }) => 128 * n * r <= LIMITS.scryptBytes,
        `need more than the limit of ${LIMITS.scryptBytes} bytes`,
      ),
  }),
  z.object({
    function: z.literal('pbkdf2'),
    params: z.object({
      ...derivation,
      c: z.int().min(1).max(LIMITS.pbkdf2Rounds, `is over the limit of ${LIMITS.pbkdf2Rounds} rounds`),
      prf: z.literal('hmac-sha256'),
    }),
  }),
])

const keystoreSchema = z.object({
  version: z.literal(4, 'must be 4, as in an EIP-2335 validator keystore'),
  pubkey: bytes().nullish(),
  crypto: z.object({
    kdf: kdfSchema,
    checksum: z.object({ function: z.literal('sha256'), message: bytes(32) }),
    cipher: z.object({ function: z.literal('aes-128-ctr'), params: z.object({ iv: bytes(16) }), message: ciphertext }),
  }),
})

/** The standard's password rule: NFKD, without the C0, C1 and Delete control codes, in UTF-8. */
function passwordBytes(password: string): Buffer {
  return Buffer.from(password.normalize('NFKD').replace(/\p{Cc}/gu, ''))
}

function deriveKey(kdf: z.output<typeof kdfSchema>, password: Buffer): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const done = (error: Error | null, key: Buffer): void => (error ? reject(error) : resolve(key))
    const { salt, dklen } = kdf.params
    if (kdf.function === 'pbkdf2') return pbkdf2(password, salt, kdf.params.c, dklen, 'sha256', done)
    const { n, r, p } = kdf.params
    scrypt(password, salt, dklen, { N: n, r, p, maxmem: 2 * LIMITS.scryptBytes }, done)
  })
}

/** The memory that opening a keystore takes. One that is not usable takes none. */
export function memoryToOpen(keystore: unknown): number {
  const { data: kdf } = kdfSchema.safeParse(fieldOf(fieldOf(keystore, 'crypto'), 'kdf'))
  return kdf?.function === 'scrypt' ? 128 * kdf.params.n * kdf.params.r : 0
}

/** `pubkey` is what the keystore says it holds, if it says. */
export type Opened = { readonly plaintext: Buffer; readonly pubkey: Buffer | undefined }

/** `name` says in errors which keystore it was. No error quotes the keystore's secret parts or the password. */
export async function openKeystore(keystore: unknown, password: string, name: string): Promise<Opened> {
  const { data, error } = keystoreSchema.safeParse(keystore)
  if (!data) {
    const [issue] = error.issues
    const problem = `${issue?.path.join('.') || 'its content'}: ${issue?.message}`
    throw new CodedError('KEYSTORE_INVALID', `${name} is not a usable keystore (${problem}).`)
  }
  const { kdf, checksum, cipher } = data.crypto
  const key = await deriveKey(kdf, passwordBytes(password)).catch(() => {
    throw new CodedError('KEYSTORE_INVALID', `${name} has parameters that ${kdf.function} does not allow.`)
  })
  if (
    !timingSafeEqual(hash('sha256', Buffer.concat([key.subarray(16, 32), cipher.message]), 'buffer'), checksum.message)
  ) {
    const hint =
      password === '' ? ', which is empty' : /^ | $/.test(password) ? ', which starts or ends with a space' : ''
    throw new CodedError('KEYSTORE_PASSWORD', `${name} does not open with the password that was given for it${hint}.`)
  }
  const plaintext = createDecipheriv('aes-128-ctr', key.subarray(0, 16), cipher.params.iv).update(cipher.message)
  key.fill(0)
  return { plaintext, pubkey: data.pubkey?.length ? data.pubkey : undefined }
}
