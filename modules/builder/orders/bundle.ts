// The parameters of `eth_sendBundle`. This knows nothing of the chain or the pool.

import { decodeTransaction, hexSchema } from 'redoubt/ethereum'
import { fieldOf, type Hex, messageOf, RPC_CODES, RpcError, readParam } from 'redoubt/module'
import * as z from 'zod'
import { LIMITS } from '../limits.js'
import { type BundleTerms, bundleHashOf, bundleUuid } from './identity.js'

export type Decoded = ReturnType<typeof decodeTransaction>

const whole = z.transform((value: unknown, context): bigint => {
  const isWhole =
    typeof value === 'string'
      ? /^(0x[0-9a-f]{0,16}|\d{1,19})$/i.test(value)
      : Number.isSafeInteger(value) && Number(value) >= 0
  if (isWhole) return value === '0x' ? 0n : BigInt(value as string)
  context.addIssue({ code: 'custom', message: 'must be a whole number, or one in hex' })
  return z.NEVER
})

const hashes = z.array(hexSchema(32)).max(LIMITS.bundleTransactions).nullish()
const uuid = z
  .string()
  .toLowerCase()
  .regex(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/, 'must be a UUID')
const txs = z
  .array(z.unknown())
  .max(LIMITS.bundleTransactions, `has more than the limit of ${LIMITS.bundleTransactions} transactions`)

const V2_FIELDS = {
  droppingTxHashes: hashes,
  refundPercent: z.int().min(0).max(99).nullish(),
  refundRecipient: hexSchema(20).nullish(),
  refundTxHashes: z.array(hexSchema(32)).max(1, 'may name one transaction').nullish(),
  delayedRefund: z.boolean().nullish(),
}

export const cancellationSchema = z.strictObject({
  replacementUuid: uuid,
  replacementNonce: whole.nullish(),
  signingAddress: hexSchema(20).nullish(),
})

// Strict, because a misspelt list of hashes would otherwise change what may land.
const bundleSchema = z.strictObject({
  ...cancellationSchema.shape,
  version: z.enum(['v1', 'v2']).nullish(),
  txs: txs.nullish(),
  blockNumber: whole.nullish(),
  minTimestamp: whole.nullish(),
  maxTimestamp: whole.nullish(),
  revertingTxHashes: hashes,
  replacementUuid: uuid.nullish(),
  uuid: uuid.nullish(),
  refundIdentity: hexSchema(20).nullish(),
  builders: z.array(z.string()).nullish(),
  ...V2_FIELDS,
})

export const callSchema = z.object({
  txs: txs.min(1, 'must not be empty'),
  blockNumber: whole.nullish(),
  stateBlockNumber: z.union([z.enum(['latest', 'pending']), whole], 'must be "latest" or a number').nullish(),
  timestamp: whole.nullish(),
})

export type Bundle = BundleTerms & {
  readonly uuid: string
  readonly decoded: readonly Decoded[]
  readonly replacement: { readonly uuid: string; readonly nonce: bigint | undefined } | undefined
  readonly signingAddress: Hex | undefined
}

export const invalid = (field: string, problem: string): RpcError =>
  new RpcError(RPC_CODES.params, `${field}: ${problem}`)

export function readTransaction(text: unknown, field: string): Decoded {
  const bytes = typeof text === 'string' && text.startsWith('0x') ? Buffer.from(text.slice(2), 'hex') : undefined
  if (!bytes || 2 * bytes.length + 2 !== (text as string).length)
    throw invalid(field, 'must be bytes in hex, starting with 0x')
  try {
    return decodeTransaction(bytes)
  } catch (error) {
    throw invalid(field, `the transaction ${messageOf(error)}`)
  }
}

/** Sending and simulating have the same limits. */
export function readTransactions(list: readonly unknown[]): Decoded[] {
  let bytes = 0
  let blobs = 0
  return list.map((text, at) => {
    const decoded = readTransaction(text, `txs[${at}]`)
    bytes += decoded.transaction.raw.length
    blobs += decoded.transaction.blobHashes?.length ?? 0
    if (bytes > LIMITS.bundleBytes) throw invalid('txs', `are over the limit of ${LIMITS.bundleBytes} bytes`)
    if (blobs > LIMITS.bundleBlobs) throw invalid('txs', `have more than the limit of ${LIMITS.bundleBlobs} blobs`)
    return decoded
  })
}

/** Without a version it is read as v2, which can say all that v1 can. */
export function readBundle(param: unknown): Bundle {
  const given = readParam(bundleSchema, param)
  const version = given.version ?? 'v2'
  const v2Field =
    version === 'v1' && Object.keys(V2_FIELDS).find((name) => [fieldOf(given, name) ?? []].flat().length > 0)
  if (v2Field) throw invalid(v2Field, 'needs version v2')
  const decoded = readTransactions(given.txs ?? [])
  const replacementUuid = given.uuid ?? given.replacementUuid
  if (decoded.length === 0 && !replacementUuid)
    throw invalid('txs', 'must not be empty, unless replacementUuid names a bundle to cancel')
  const first = decoded[0]?.transaction
  const last = decoded.at(-1)?.transaction
  const percent = given.refundPercent
  const terms: BundleTerms = {
    version,
    bundleHash: bundleHashOf(decoded.map(({ transaction }) => transaction.hash)),
    blockNumber: given.blockNumber ?? 0n,
    minTimestamp: given.minTimestamp ?? undefined,
    maxTimestamp: given.maxTimestamp || undefined,
    reverting: given.revertingTxHashes ?? [],
    dropping: given.droppingTxHashes ?? [],
    refund:
      percent && first && last
        ? { percent, recipient: given.refundRecipient ?? first.from, hash: given.refundTxHashes?.[0] ?? last.hash }
        : undefined,
  }
  const replacement = replacementUuid
    ? { uuid: replacementUuid, nonce: given.replacementNonce ?? undefined }
    : undefined
  return Object.assign(terms, {
    uuid: bundleUuid(terms),
    decoded,
    replacement,
    signingAddress: given.signingAddress ?? undefined,
  })
}
