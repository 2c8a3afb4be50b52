// The signer on the bus. contract.ts has the types that callers see.

import { bytes, receiverRoot, registrationRoot } from 'redoubt/ethereum'
import { CodedError, type Hex, type Log, type Service, toHex } from 'redoubt/module'
import * as z from 'zod'
import { answerOnBus } from '../api/replies.js'
import type { SERVICES, SignProxyReply, SignReply } from '../contract.js'
import { LIMITS } from '../limits.js'
import type { Settings } from '../settings.js'
import type { Principal } from '../signing/permissions.js'
import type { Signer } from '../signing/signer.js'

function bytesOf(...lengths: number[]): z.ZodType<Hex> {
  const pattern = new RegExp(`^0x(${lengths.map((length) => `[0-9a-fA-F]{${2 * length}}`).join('|')})$`)
  const message = `must be ${lengths.join(' or ')} bytes, as a Uint8Array or in hex starting with 0x`
  return z.transform((value: unknown, context): Hex => {
    if (value instanceof Uint8Array && lengths.includes(value.length)) return toHex(value)
    if (typeof value === 'string' && pattern.test(value)) return value.toLowerCase() as Hex
    context.issues.push({ code: 'custom', message, input: value })
    return z.NEVER
  })
}

const message = {
  objectRoot: bytesOf(32),
  nonce: z.preprocess(
    (value) => (Number.isSafeInteger(value) ? BigInt(value as number) : value),
    z.uint64('must be a whole number from 0 to 2^64 - 1'),
  ),
}

// Strict, so that a caller who sends a signing ID of its own is told so, and does not get a signature under another.
const REQUESTS = {
  none: z.unknown(),
  api: z.object({
    method: z.string(),
    url: z.string().max(LIMITS.headerBytes),
    contentType: z.string().optional(),
    body: z
      .instanceof(Uint8Array)
      .refine(({ length }) => length <= LIMITS.bodyBytes, `passes the limit of ${LIMITS.bodyBytes} bytes`),
  }),
  sign: z.strictObject({ pubkey: bytesOf(48), ...message }),
  signProxy: z.strictObject({ proxy: bytesOf(48, 20), ...message }),
  generateProxy: z.strictObject({ pubkey: bytesOf(48), scheme: z.enum(['bls', 'ecdsa']) }),
  signBid: z.strictObject({
    ...{ slot: z.uint64(), parentHash: bytesOf(32), blockHash: bytesOf(32) },
    ...{ builderPubkey: bytesOf(48), proposerPubkey: bytesOf(48), proposerFeeRecipient: bytesOf(20) },
    ...{
      gasLimit: z.uint64(),
      gasUsed: z.uint64(),
      value: z
        .bigint()
        .min(0n)
        .lt(2n ** 256n),
    },
  }),
  signDelegation: z.strictObject({
    ...{ proposer: bytesOf(48), delegate: bytesOf(48), committer: bytesOf(20) },
    ...{ slot: z.int().min(0), metadata: bytes },
  }),
  signRegistration: z.strictObject({ pubkey: bytesOf(48), owner: bytesOf(20) }),
  signReceiver: z.strictObject({ pubkey: bytesOf(48), slot: z.int().min(0) }),
  record: z
    .strictObject({ from: z.int().min(0).optional(), limit: z.int().min(1).max(LIMITS.recordRead).optional() })
    .default({}),
  evidence: z.strictObject({ key: bytesOf(48, 20), challenge: bytesOf(32).optional() }),
}

export type Running = { readonly signer: Signer; caller(name: string): Principal }

export function createServices(running: () => Running): Record<(typeof SERVICES)[number], Service<Settings>> {
  const service =
    <Request>(
      schema: z.ZodType<Request>,
      handle: (signer: Signer, caller: Principal, request: Request, log: Log) => unknown,
    ): Service<Settings> =>
    (request, call) => {
      const result = schema.safeParse(request)
      if (result.success) return handle(running().signer, running().caller(call.caller), result.data, call.context.log)
      const [issue] = result.error.issues
      throw new CodedError('REQUEST_INVALID', `${issue?.path.join('.') || 'The request'}: ${issue?.message}.`)
    }
  return {
    api: service(REQUESTS.api, answerOnBus),
    pubkeys: service(REQUESTS.none, (signer, caller) => ({ pubkeys: signer.pubkeys(caller) })),
    keys: service(REQUESTS.none, (signer, caller) => ({ keys: signer.keys(caller) })),
    sign: service(
      REQUESTS.sign,
      async (signer, caller, { pubkey, objectRoot, nonce }): Promise<SignReply> => ({
        pubkey,
        ...(await signer.sign(caller, { pubkey }, objectRoot, nonce)),
      }),
    ),
    signProxy: service(
      REQUESTS.signProxy,
      async (signer, caller, { proxy, objectRoot, nonce }): Promise<SignProxyReply> => ({
        proxy,
        ...(await signer.sign(caller, { proxy }, objectRoot, nonce)),
      }),
    ),
    generateProxy: service(REQUESTS.generateProxy, (signer, caller, { pubkey, scheme }) =>
      signer.generateProxy(caller, pubkey, scheme),
    ),
    signBid: service(REQUESTS.signBid, async (signer, caller, trace) => ({
      signature: await signer.signBid(caller, trace),
    })),
    signDelegation: service(REQUESTS.signDelegation, (signer, caller, delegation) =>
      signer.signDelegation(caller, delegation),
    ),
    signRegistration: service(REQUESTS.signRegistration, async (signer, caller, { pubkey, owner }) => ({
      pubkey,
      ...(await signer.signKnown(caller, pubkey, { kind: 'registration', objectRoot: registrationRoot(owner) }, 0n)),
    })),
    signReceiver: service(REQUESTS.signReceiver, async (signer, caller, { pubkey, slot }) => ({
      pubkey,
      ...(await signer.signKnown(caller, pubkey, { kind: 'receiver', objectRoot: receiverRoot(slot) }, BigInt(slot))),
    })),
    record: service(REQUESTS.record, (signer, caller, range) => signer.readRecord(caller, range)),
    evidence: service(REQUESTS.evidence, (signer, caller, { key, challenge }) =>
      signer.evidence(caller, key, challenge),
    ),
  }
}
