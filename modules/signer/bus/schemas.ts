import { BID_TRACE_FIELDS, type BidTrace, type Delegation, hexSchema } from 'redoubt/ethereum'
import { defineContract, type Hex, type Schema, toHex } from 'redoubt/module'
import * as z from 'zod'
import { LIMITS } from '../limits.js'
import type { SERVICES } from '../names.js'
import { KINDS } from '../record/kinds.js'
import type {
  ApiReply,
  ApiRequest,
  Bytes,
  KeyEvidence,
  KeyListing,
  PubkeysReply,
  RecordRange,
  RecordReply,
  Scheme,
  Seal,
  SignedDelegation,
  SignedProxyDelegation,
  SignedRegistration,
  SignProxyReply,
  SignProxyRequest,
  SignReply,
  SignRequest,
} from './messages.js'

function hexPattern(lengths: readonly number[]): RegExp {
  return new RegExp(`^0x(${lengths.map((length) => `[0-9a-fA-F]{${2 * length}}`).join('|')})$`)
}

/** In a request, where bytes may come in either form. */
function bytesOf(...lengths: number[]): z.ZodType<Hex> {
  const pattern = hexPattern(lengths)
  const message = `must be ${lengths.join(' or ')} bytes, as a Uint8Array or in hex starting with 0x`
  return z.transform((value: unknown, context): Hex => {
    if (value instanceof Uint8Array && lengths.includes(value.length)) return toHex(value)
    if (typeof value === 'string' && pattern.test(value)) return value.toLowerCase() as Hex
    context.issues.push({ code: 'custom', message, input: value })
    return z.NEVER
  })
}

/** In a reply, where they are always hex. */
function hexOf(...lengths: number[]): z.ZodType<Hex> {
  const pattern = hexPattern(lengths)
  const message = `must be ${lengths.join(' or ')} bytes in hex, starting with 0x`
  return z.custom<Hex>((value) => typeof value === 'string' && pattern.test(value), message)
}

/** A request as the signer gets it, once its schema has parsed it. */
type Parsed<Request> = {
  readonly [Field in keyof Request]: Bytes extends Request[Field]
    ? Exclude<Request[Field], Uint8Array>
    : bigint extends Request[Field]
      ? bigint
      : Request[Field]
}

/** These two have the compiler check a schema against its published type, and keep zod's own types out of that. */
const taking = <Request>(schema: z.ZodType<Parsed<Request>>) => schema as Schema<Parsed<Request>, Request>
const giving = <Reply>(schema: z.ZodType<Reply>) => schema as Schema<Reply, Reply>

const message = {
  objectRoot: bytesOf(32),
  nonce: z.preprocess(
    (value) => (Number.isSafeInteger(value) ? BigInt(value as number) : value),
    z.uint64('must be a whole number from 0 to 2^64 - 1'),
  ),
}

const traceFields = Object.entries(BID_TRACE_FIELDS).map(([name, { kind, bytes }]) => [
  name,
  kind === 'uint'
    ? z
        .bigint()
        .min(0n)
        .max(2n ** BigInt(8 * bytes) - 1n)
    : bytesOf(bytes),
])
const bidTrace = z.strictObject(Object.fromEntries(traceFields)) as z.ZodType as z.ZodType<BidTrace>

const delegation = z.strictObject({
  proposer: bytesOf(48),
  delegate: bytesOf(48),
  committer: bytesOf(20),
  slot: z.int().min(0),
  metadata: hexSchema(),
})

const apiRequest = z.object({
  method: z.string(),
  url: z.string().max(LIMITS.headerBytes),
  contentType: z.string().optional(),
  body: z
    .instanceof(Uint8Array)
    .refine(({ length }) => length <= LIMITS.bodyBytes, `passes the limit of ${LIMITS.bodyBytes} bytes`),
})

const recordRange = z.strictObject({
  from: z.int().min(0).optional(),
  limit: z.int().min(1).max(LIMITS.recordRead).optional(),
})

const pubkey = hexOf(48)
const root = hexOf(32)
const keyOrAddress = hexOf(48, 20)
const seal = { nonce: z.bigint(), signingId: root, signature: hexOf(96, 65) }
const signed = { ...seal, objectRoot: root, chainId: z.bigint(), signingRoot: root }
const keyListing = z.object({ consensus: pubkey, proxyBls: z.array(pubkey), proxyEcdsa: z.array(hexOf(20)) })

const recordEntry = z.object({
  sequence: z.int(),
  time: z.int(),
  kind: z.enum(KINDS),
  key: keyOrAddress,
  objectRoot: root,
  signingId: root.optional(),
  nonce: z.bigint().optional(),
})

/**
 * The signer's services. Its requests are strict, so that a caller who sends a signing ID of its own is told so, and
 * does not get a signature under another.
 *
 * @example
 * const signer = clientOf(signerContract, context.bus, 'signer')
 * const { pubkeys } = await signer.pubkeys()
 */
export const signerContract = defineContract({
  /** The validator keys that the caller may use. */
  pubkeys: { reply: giving<PubkeysReply>(z.object({ pubkeys: z.array(pubkey) })) },
  /** The same, each with the caller's own proxies. */
  keys: { reply: giving<{ readonly keys: readonly KeyListing[] }>(z.object({ keys: z.array(keyListing) })) },
  /** Signs a root with a validator key, under the caller's signing ID. */
  sign: {
    request: taking<SignRequest>(z.strictObject({ pubkey: bytesOf(48), ...message })),
    reply: giving<SignReply>(z.object({ pubkey, ...signed })),
  },
  /** The same with one of the caller's proxies. */
  signProxy: {
    request: taking<SignProxyRequest>(z.strictObject({ proxy: bytesOf(48, 20), ...message })),
    reply: giving<SignProxyReply>(z.object({ proxy: keyOrAddress, ...signed })),
  },
  /** Makes a proxy key for the caller, and has the validator key delegate to it. */
  generateProxy: {
    request: taking<{ readonly pubkey: Bytes; readonly scheme: Scheme }>(
      z.strictObject({ pubkey: bytesOf(48), scheme: z.enum(['bls', 'ecdsa']) }),
    ),
    reply: giving<SignedProxyDelegation>(
      z.object({ message: z.object({ delegator: pubkey, proxy: keyOrAddress }), signature: hexOf(96) }),
    ),
  },
  /** Signs a builder's bid for a relay. */
  signBid: {
    request: taking<BidTrace>(bidTrace),
    reply: giving<{ readonly signature: Hex }>(z.object({ signature: hexOf(96) })),
  },
  /** What the caller has had signed. */
  record: {
    request: taking<RecordRange | undefined>(recordRange.optional()),
    reply: giving<RecordReply>(
      z.object({ entries: z.array(recordEntry), first: z.int(), next: z.int(), lastNonce: z.bigint().optional() }),
    ),
  },
  /** Evidence that the signer generated a key. */
  evidence: {
    request: taking<{ readonly key: Bytes; readonly challenge?: Bytes }>(
      z.strictObject({ key: bytesOf(48, 20), challenge: bytesOf(32).optional() }),
    ),
    reply: giving<KeyEvidence>(z.object({ statement: z.string(), evidence: hexSchema() })),
  },
  /** One request of Commit-Boost's Signer API. */
  api: {
    request: taking<ApiRequest>(apiRequest),
    reply: giving<ApiReply>(z.object({ status: z.int(), headers: z.record(z.string(), z.string()), body: z.string() })),
  },
  /** Hands a slot to a gateway, under slashing protection. */
  signDelegation: {
    request: taking<Delegation>(delegation),
    reply: giving<SignedDelegation>(z.object({ message: delegation, ...seal })),
  },
  /** Signs a validator's entry in the Universal Registry Contract. */
  signRegistration: {
    request: taking<{ readonly pubkey: Bytes; readonly owner: Bytes }>(
      z.strictObject({ pubkey: bytesOf(48), owner: bytesOf(20) }),
    ),
    reply: giving<SignedRegistration>(z.object({ pubkey, ...seal })),
  },
  /** Signs a request for a slot's constraints. */
  signReceiver: {
    request: taking<{ readonly pubkey: Bytes; readonly slot: number }>(
      z.strictObject({ pubkey: bytesOf(48), slot: z.int().min(0) }),
    ),
    reply: giving<Seal & { readonly pubkey: Hex }>(z.object({ pubkey, ...seal })),
  },
} satisfies Record<(typeof SERVICES)[number], unknown>)
