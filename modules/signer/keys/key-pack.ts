// The value of the `keystores` secret. The host writes it and the signer reads it.

import { looseHexSchema } from 'redoubt/ethereum'
import { CodedError } from 'redoubt/module'
import * as z from 'zod'
import { LIMITS } from '../limits.js'

const file = z.string().max(4096).optional()
const plain = z.object({ file, secret: looseHexSchema(32) })
const encrypted = z.object({
  file,
  keystore: z.unknown(),
  password: z.string(),
  /** A Prysm wallet, which holds many keys. */
  wallet: z.boolean().optional(),
  /** It is reported and left out if it does not open, as when its folder shares one password. */
  optional: z.boolean().optional(),
})
/** Why a file was left out, for the signer to report. */
const unread = z.object({ file, unread: z.string().max(8192) })
const source = z.union([plain, encrypted, unread])

const proxy = z.object({
  module: z.string().min(1).max(LIMITS.moduleIdCharacters),
  scheme: z.enum(['bls', 'ecdsa']),
  delegator: looseHexSchema(48),
  signature: looseHexSchema(96),
  key: source,
})

const packSchema = z.object({
  format: z.literal(1),
  keystores: z.array(source),
  proxies: z.array(proxy).default([]),
})

export type KeySource = z.output<typeof source>
export type ProxySource = z.output<typeof proxy>
export type KeyPack = { readonly keystores: readonly KeySource[]; readonly proxies: readonly ProxySource[] }

export type KeystoreFile = {
  /** An EIP-2335 keystore, parsed from its JSON. */
  readonly keystore: unknown
  readonly password: string
}

/**
 * The value of a signer's `keystores` secret. It replaces the signer's whole set of imported validator keys.
 *
 * @example
 * await provision(url, { workloadId, operator, values: { 'signer.keystores': packKeystores([{ keystore, password }]) } })
 */
export function packKeystores(keystores: readonly KeystoreFile[]): string {
  return JSON.stringify({ format: 1, keystores: keystores.map(({ keystore, password }) => ({ keystore, password })) })
}

export function packKeys({ keystores, proxies }: KeyPack): string {
  return JSON.stringify({ format: 1, keystores, proxies })
}

export function unpackKeys(secret: Uint8Array): KeyPack {
  try {
    return packSchema.parse(JSON.parse(new TextDecoder().decode(secret)))
  } catch {
    // A JSON error would quote the text, passwords included.
    throw new CodedError(
      'KEYSTORE_INVALID',
      'It must be JSON in format 1, such as { "format": 1, "keystores": [{ "keystore", "password" }] }.',
    )
  }
}
