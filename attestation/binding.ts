import { createHash } from 'node:crypto'
import { keccak_256 } from '@noble/hashes/sha3.js'
import { sized } from '../base/binary.js'
import { isZero, parseHex, sha256 } from '../base/bytes.js'
import { CodedError } from '../base/coded-error.js'

/** Bytes, or their hex. */
export type Bytes = Uint8Array | string

/** What a quote is about. Nobody but the host turns one into report data. */
export type Binding =
  /** A verifier's nonce, which shows that the quote is fresh. */
  | { readonly kind: 'challenge'; readonly nonce: Bytes }
  /** "The module of this name says `data`." The host fills in the name. */
  | { readonly kind: 'statement'; readonly module: string; readonly data: Bytes }
  /** "The module of this name holds this key." The challenge may be empty. */
  | {
      readonly kind: 'key'
      readonly module: string
      readonly algorithm: string
      readonly publicKey: Bytes
      readonly challenge: Bytes
    }
  /** A key for the flashtestation registry. */
  | { readonly kind: 'flashtestation'; readonly address: Bytes; readonly extendedData: Bytes }
  /** One TLS connection: the sender's subjectPublicKey bits, or null for a client with no certificate, and the exporter. */
  | { readonly kind: 'tls'; readonly publicKey: Bytes | null; readonly exporter: Bytes }
  /** One handshake of the certificate protocol: the sender's DER SubjectPublicKeyInfo and the other side's nonce. */
  | { readonly kind: 'certificate'; readonly publicKeyInfo: Bytes; readonly nonce: Bytes }

const MAX_NONCE_BYTES = 64
const MAX_DATA_BYTES = 64 * 1024

/**
 * The 64 bytes that stand for a binding in a quote.
 *
 * No two kinds give the same bytes, short of breaking a hash. Challenges, statements and keys are SHA-512 under different
 * prefixes, so their callers steer no byte. The other three layouts are Flashbots' and have no room for a prefix, but
 * in each at least 32 bytes are a hash as well. Only a flashtestation has bytes that a caller picks, the first 20. To
 * pass for TLS, the rest would have to hold an exporter that ends in 12 zeros and starts with 20 bytes of a Keccak
 * hash. To pass for a flashtestation, even with a registry that ignores the zeros, another kind would have to contain
 * a whole Keccak hash with a known preimage. A certificate's ends in 32 zeros, which an exporter may not be, and for
 * which a flashtestation would need a Keccak hash that ends in 20 zeros.
 */
export function reportDataFor(binding: Binding): Buffer {
  switch (binding.kind) {
    case 'challenge':
      return prefixed('challenge', field('nonce', binding.nonce, 1, MAX_NONCE_BYTES))
    case 'statement':
      return prefixed('statement', label('module name', binding.module), field('data', binding.data, 0, MAX_DATA_BYTES))
    case 'key': {
      const challenge = sized(2, field('challenge', binding.challenge, 0, MAX_NONCE_BYTES))
      const names = [label('module name', binding.module), label('algorithm', binding.algorithm)]
      return prefixed('key', ...names, challenge, field('public key', binding.publicKey, 1, MAX_DATA_BYTES))
    }
    case 'flashtestation': {
      const extended = keccak_256(field('extended data', binding.extendedData, 0, MAX_DATA_BYTES))
      return Buffer.concat([field('address', binding.address, 20, 20), extended], 64)
    }
    case 'tls': {
      const { publicKey } = binding
      const key = publicKey === null ? Buffer.alloc(32) : sha256(field('public key', publicKey, 1, MAX_DATA_BYTES))
      const exporter = field('exporter', binding.exporter, 32, 32)
      if (isZero(exporter)) throw new CodedError('BINDING_INVALID', 'The exporter is zero; take it from a connection.')
      return Buffer.concat([key, exporter])
    }
    case 'certificate': {
      const key = sha256(field('public key info', binding.publicKeyInfo, 1, MAX_DATA_BYTES))
      return Buffer.concat([sha256(key, field('nonce', binding.nonce, 32, 32))], 64)
    }
    default:
      throw new CodedError(
        'BINDING_INVALID',
        'A binding must be a challenge, statement, key, flashtestation, tls or certificate.',
      )
  }
}

function prefixed(kind: string, ...parts: Uint8Array[]): Buffer {
  return createHash('sha512').update(`redoubt/${kind}/1\0`).update(Buffer.concat(parts)).digest()
}

function label(name: string, text: unknown): Buffer {
  return sized(2, field(name, typeof text === 'string' ? Buffer.from(text) : undefined, 1, 1024))
}

function field(name: string, value: unknown, min: number, max: number): Uint8Array {
  const bytes = typeof value === 'string' ? parseHex(value) : value
  if (!(bytes instanceof Uint8Array)) throw new CodedError('BINDING_INVALID', `The ${name} must be bytes or hex.`)
  if (bytes.length < min || bytes.length > max) {
    const expected = min === max ? min : `${min} to ${max}`
    throw new CodedError('BINDING_INVALID', `The ${name} has ${bytes.length} bytes; it must have ${expected}.`)
  }
  return bytes
}
