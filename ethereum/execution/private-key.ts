import { CodedError } from 'redoubt/module'
import { bytesToBigInt } from '../hex.js'

const CURVE_ORDER = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n

/** A secret's value as a private key: 32 bytes, or 64 hex digits. Throws `SECRET_INVALID`, which says `name`. */
export function readPrivateKey(value: Uint8Array, name: string): Uint8Array {
  const digits = /^(?:0x)?([0-9a-f]{64})$/i.exec(new TextDecoder().decode(value).trim())?.[1]
  const secret = new Uint8Array(digits ? Buffer.from(digits, 'hex') : value)
  if (secret.length === 32 && bytesToBigInt(secret) > 0n && bytesToBigInt(secret) < CURVE_ORDER) return secret
  throw new CodedError('SECRET_INVALID', `${name} must be a private key of 64 hex digits.`)
}
