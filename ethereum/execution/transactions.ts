// Signed transactions of every type, as plain data. This reads one in a third of the time that ethereumjs takes.
import { RLP } from '@ethereumjs/rlp'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { bigIntToBytes, bytesToBigInt } from '../hex.js'
import { BLOB_BYTES, type BlobSidecar, CELLS, versionedHash } from './blobs.js'
import { keccak } from './keccak.js'
import { recoverAddress, signDigest } from './secp256k1.js'

/** EIP-2: no transaction's s lies in the upper half of the curve's order. */
const HALF_ORDER = 0x7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0n
const BLOB_TYPE = 3
const AUTHORIZATION_MAGIC = 5

const FEES = ['chainId', 'nonce', 'maxTip', 'maxFee', 'gasLimit', 'to', 'value', 'data', 'accessList'] as const

/** By type, the fields before the signature's three. */
const LAYOUTS: readonly (readonly string[])[] = [
  ['nonce', 'maxFee', 'gasLimit', 'to', 'value', 'data'],
  FEES.filter((name) => name !== 'maxTip'),
  FEES,
  [...FEES, 'maxBlobFee', 'blobHashes'],
  [...FEES, 'authorizations'],
]

export type Authorization = {
  readonly chainId: bigint
  readonly address: Hex
  readonly nonce: bigint
  /** Undefined if the signature is not valid, which leaves the transaction valid. */
  readonly authority: Hex | undefined
}

/** What the EVM needs of a transaction, signed or not. */
export type TransactionMessage = {
  readonly from: Hex
  readonly to: Hex | undefined
  readonly nonce: bigint
  readonly value: bigint
  readonly data: Uint8Array
  readonly gasLimit: bigint
  readonly maxFee: bigint
  readonly maxTip: bigint
  readonly accessList?: readonly (readonly [address: Hex, slots: readonly Hex[]])[] | undefined
  readonly maxBlobFee?: bigint | undefined
  readonly blobHashes?: readonly Hex[] | undefined
  readonly authorizations?: readonly Authorization[] | undefined
}

/** A signed transaction of any type, with its sender. */
export type Transaction = TransactionMessage & {
  readonly type: number
  readonly hash: Hex
  /** Undefined for one from before EIP-155. */
  readonly chainId: bigint | undefined
  /** As it stands in a block, without a sidecar. */
  readonly raw: Uint8Array
}

type Item = Uint8Array | Item[]

/**
 * Reads a signed transaction and recovers its sender. A blob transaction may have its sidecar, whose proofs
 * `checkBlobSidecar` checks. An error continues the sentence "The transaction …".
 *
 * @example
 * const { transaction, sidecar } = decodeTransaction(raw)
 */
export function decodeTransaction(bytes: Uint8Array): { transaction: Transaction; sidecar: BlobSidecar | undefined } {
  const first = bytes[0] ?? 0
  const type = first >= 0xc0 ? 0 : first
  const layout = LAYOUTS[type]
  if (!layout || first === 0) throw new Error(bytes.length > 0 ? `has the unknown type ${first}` : 'is empty')
  let items = listOf(decodeRlp(type === 0 ? bytes : bytes.subarray(1)), 'body')
  let raw = bytes
  let sidecar: BlobSidecar | undefined
  if (type === BLOB_TYPE && Array.isArray(items[0])) {
    sidecar = readSidecar(items.slice(1))
    items = items[0]
    raw = Buffer.concat([bytes.subarray(0, 1), RLP.encode(items)])
  }
  if (items.length !== layout.length + 3)
    throw new Error(`has ${items.length} fields; type ${type} has ${layout.length + 3}`)
  const field = (name: string): Item | undefined => items[layout.indexOf(name)]
  const [v, r, s] = items.slice(-3).map((item) => numberOf(item, 'signature')) as [bigint, bigint, bigint]
  const isProtected = type === 0 && v >= 35n
  const chainId = type > 0 ? numberOf(field('chainId'), 'chain ID') : isProtected ? (v - 35n) / 2n : undefined
  const parity = type > 0 ? v : isProtected ? (v - 35n) % 2n : v - 27n
  const signed = RLP.encode([...items.slice(0, -3), ...(isProtected ? [chainId, 0, 0] : [])])
  const from = signerOf(keccak(raw.subarray(0, type > 0 ? 1 : 0), signed), parity, r, s)
  if (!from) throw new Error('has an invalid signature')
  const to = bytesOf(field('to'), 'recipient')
  const maxFee = numberOf(field('maxFee'), 'fee cap')
  const transaction: Transaction = {
    type,
    hash: toHex(keccak(raw)),
    chainId,
    raw,
    from,
    to: to.length === 0 ? undefined : hexOf(to, 'recipient', 20),
    nonce: numberOf(field('nonce'), 'nonce', 8),
    value: numberOf(field('value'), 'value'),
    data: bytesOf(field('data'), 'data'),
    gasLimit: numberOf(field('gasLimit'), 'gas limit', 8),
    maxFee,
    maxTip: type < 2 ? maxFee : numberOf(field('maxTip'), 'tip'),
    accessList: type > 0 ? listOf(field('accessList'), 'access list').map(readAccess) : undefined,
    maxBlobFee: type === BLOB_TYPE ? numberOf(field('maxBlobFee'), 'blob fee cap') : undefined,
    blobHashes:
      type === BLOB_TYPE ? listOf(field('blobHashes'), 'blobs').map((hash) => hexOf(hash, 'blob hash', 32)) : undefined,
    authorizations: type === 4 ? listOf(field('authorizations'), 'authorizations').map(readAuthorization) : undefined,
  }
  checkShape(transaction, sidecar)
  return { transaction, sidecar }
}

/** A blob transaction's bytes with its sidecar, as nodes take it. */
export function encodeWithSidecar(
  { raw }: Transaction,
  { version, blobs, commitments, proofs }: BlobSidecar,
): Uint8Array {
  const parts = [RLP.decode(raw.subarray(1)), ...(version === 0 ? [] : [version]), blobs, commitments, proofs]
  return Buffer.concat([raw.subarray(0, 1), RLP.encode(parts)])
}

/** What `signTransaction` takes. */
export type UnsignedTransaction = Pick<
  TransactionMessage,
  'to' | 'nonce' | 'value' | 'data' | 'gasLimit' | 'maxFee' | 'maxTip'
>

/**
 * Signs a transaction of type 2.
 *
 * @example
 * const secret = readPrivateKey(await context.secrets.get('key'), 'key')
 * const fees = { gasLimit: 21_000n, maxFee: 10n ** 10n, maxTip: 10n ** 9n }
 * const transfer = { to: ZERO_ADDRESS, nonce: 0n, value: 1n, data: new Uint8Array(), ...fees }
 * const { hash, from } = signTransaction(transfer, 1n, secret)
 */
export function signTransaction(message: UnsignedTransaction, chainId: bigint, secret: Uint8Array): Transaction {
  const { nonce, maxTip, maxFee, gasLimit, to, value, data } = message
  const type = Uint8Array.of(2)
  const fields = [chainId, nonce, maxTip, maxFee, gasLimit, fromHex(to ?? '0x'), value, data, []]
  const { signature, parity } = signDigest(keccak(type, RLP.encode(fields)), secret)
  const r = bytesToBigInt(signature.subarray(0, 32))
  const s = bytesToBigInt(signature.subarray(32))
  return decodeTransaction(Buffer.concat([type, RLP.encode([...fields, parity, r, s])])).transaction
}

function checkShape(
  { type, to, nonce, maxFee, maxTip, blobHashes, authorizations }: Transaction,
  sidecar: BlobSidecar | undefined,
): void {
  if (maxTip > maxFee) throw new Error('has a tip above its fee cap')
  if (nonce === 2n ** 64n - 1n) throw new Error('has the highest nonce, which no account can pass')
  if (type >= BLOB_TYPE && !to) throw new Error(`is of type ${type}, which cannot create a contract`)
  if ((blobHashes ?? authorizations)?.length === 0) throw new Error(`is of type ${type}, but its list is empty`)
  if (blobHashes?.some((hash) => !hash.startsWith('0x01'))) throw new Error('has a blob hash of an unknown version')
  if (sidecar && sidecar.commitments.map(versionedHash).join() !== blobHashes?.join()) {
    throw new Error('has commitments that do not match its blob hashes')
  }
}

function readSidecar(items: Item[]): BlobSidecar {
  const version = items.length === 4 ? Number(numberOf(items[0], 'sidecar version')) : 0
  if (items.length !== 3 + version || version > 1) throw new Error('has a sidecar of an unknown form')
  const [blobs = [], commitments = [], proofs = []] = [BLOB_BYTES, 48, 48].map((length, at) =>
    listOf(items[version + at], 'sidecar').map((item) => bytesOf(item, 'sidecar', length)),
  )
  if (commitments.length !== blobs.length || proofs.length !== blobs.length * (version === 1 ? CELLS : 1)) {
    throw new Error(`has ${blobs.length} blobs with ${commitments.length} commitments and ${proofs.length} proofs`)
  }
  return { version: version as 0 | 1, blobs, commitments, proofs }
}

function readAccess(item: Item): [Hex, Hex[]] {
  const [address, slots] = listOf(item, 'access list', 2)
  return [hexOf(address, 'access list', 20), listOf(slots, 'access list').map((slot) => hexOf(slot, 'access list', 32))]
}

function readAuthorization(item: Item): Authorization {
  const what = 'authorization'
  const [chainId, address, nonce, yParity, r, s] = listOf(item, what, 6)
  const fields = {
    chainId: numberOf(chainId, what),
    address: hexOf(address, what, 20),
    nonce: numberOf(nonce, what, 8),
  }
  const signature = { yParity: numberOf(yParity, what, 1), r: numberOf(r, what), s: numberOf(s, what) }
  return { ...fields, authority: recoverAuthority({ ...fields, ...signature }) }
}

export function recoverAuthority(
  signed: Omit<Authorization, 'authority'> & Record<'yParity' | 'r' | 's', bigint>,
): Hex | undefined {
  const { chainId, address, nonce, yParity, r, s } = signed
  return signerOf(
    keccak(Uint8Array.of(AUTHORIZATION_MAGIC), RLP.encode([chainId, fromHex(address), nonce])),
    yParity,
    r,
    s,
  )
}

function signerOf(digest: Uint8Array, parity: bigint, r: bigint, s: bigint): Hex | undefined {
  if ((parity !== 0n && parity !== 1n) || s > HALF_ORDER) return undefined
  return recoverAddress(digest, { signature: bigIntToBytes((r << 256n) | s, 64), parity: Number(parity) })
}

function decodeRlp(bytes: Uint8Array): Item {
  try {
    return RLP.decode(bytes) as Item
  } catch {
    throw new Error('is not valid RLP')
  }
}

const malformed = (what: string): Error => new Error(`has a malformed ${what}`)

function listOf(item: Item | undefined, what: string, length?: number): Item[] {
  if (Array.isArray(item) && (length ?? item.length) === item.length) return item
  throw malformed(what)
}

function bytesOf(item: Item | undefined, what: string, length?: number): Uint8Array {
  if (item instanceof Uint8Array && (length ?? item.length) === item.length) return item
  throw malformed(what)
}

const hexOf = (item: Item | undefined, what: string, length: number): Hex => toHex(bytesOf(item, what, length))

function numberOf(item: Item | undefined, what: string, maxBytes = 32): bigint {
  const bytes = bytesOf(item, what)
  if (bytes.length > maxBytes || bytes[0] === 0) throw malformed(what)
  return bytesToBigInt(bytes)
}
