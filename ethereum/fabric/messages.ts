// Fabric's messages. They are read in the specification's spelling and in the reference code's.

import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { hexOf } from '../../base/hex-schema.js'
import { parseJson } from '../../base/json-body.js'
import { writeJson } from '../consensus/encodings.js'
import { FABRIC_LIMITS } from './limits.js'

/** A proposer's grant of one slot to a gateway. `metadata` is any bytes. */
export type Delegation = {
  readonly proposer: Hex
  readonly delegate: Hex
  readonly committer: Hex
  readonly slot: number
  readonly metadata: Hex
}

/** Whose routes and spellings: the specification's, or the reference code's. */
export type Dialect = 'spec' | 'reference'

export type Constraint = { readonly type: number; readonly payload: Hex }
export type Constraints = {
  readonly proposer: Hex
  readonly delegate: Hex
  readonly slot: number
  readonly constraints: readonly Constraint[]
  readonly receivers: readonly Hex[]
}
/** One for each constraint. */
export type Proofs = { readonly types: readonly number[]; readonly payloads: readonly Hex[] }
export type CommitmentRequest = { readonly type: number; readonly payload: Hex; readonly slasher: Hex }
export type Commitment = CommitmentRequest & { readonly requestHash: Hex }

/** What Commit-Boost's signing root takes besides the object. */
export type Seal = { readonly nonce: bigint; readonly signingId: Hex; readonly signature: Hex }
export type Signed<Message> = Seal & { readonly message: Message }

const uint64 = z
  .union([z.string().regex(/^\d{1,20}$/), z.int()], 'must be a whole number')
  .transform((value) => BigInt(value))
  .pipe(z.uint64())
export const whole = uint64.transform(Number).pipe(z.int())
export const bytes = z
  .string()
  .refine((text) => text.length % 2 === 0 && /^0x[0-9a-fA-F]*$/.test(text), 'must be bytes in hex, starting with 0x')
  .transform((text) => text.toLowerCase() as Hex)

const alsoSpelt = <Schema extends z.ZodType>(other: string, name: string, schema: Schema) =>
  z.preprocess(
    (given) =>
      typeof given === 'object' && given !== null && other in given
        ? { [name]: Object(given)[other], ...given }
        : given,
    schema,
  )

const signedOf = <Message>(message: z.ZodType<Message>): z.ZodType<Signed<Message>> =>
  z
    .object({ message, nonce: uint64, signing_id: hexOf(32), signature: hexOf(96) })
    .transform(({ signing_id, ...rest }) => ({ ...rest, signingId: signing_id }) as Signed<Message>)

const parties = { proposer: hexOf(48), delegate: hexOf(48), slot: whole }
const constraint = alsoSpelt(
  'constraintType',
  'constraint_type',
  z.object({ constraint_type: whole, payload: bytes }),
).transform(({ constraint_type, payload }): Constraint => ({ type: constraint_type, payload }))
const request = { commitment_type: whole, payload: bytes, slasher: hexOf(20) }

export const signedDelegationSchema = signedOf<Delegation>(
  z.object({ ...parties, committer: hexOf(20), metadata: bytes }),
)
export const signedConstraintsSchema = signedOf<Constraints>(
  z.object({
    ...parties,
    constraints: z.array(constraint).max(FABRIC_LIMITS.constraints),
    receivers: z.array(hexOf(48)).max(FABRIC_LIMITS.receivers).default([]),
  }),
)
export const proofsSchema: z.ZodType<Proofs> = alsoSpelt(
  'constraintTypes',
  'constraint_types',
  z.object({
    constraint_types: z.array(whole).max(FABRIC_LIMITS.constraints),
    payloads: z.array(bytes).max(FABRIC_LIMITS.constraints),
  }),
).transform(({ constraint_types, payloads }) => ({ types: constraint_types, payloads }))
export const requestSchema: z.ZodType<CommitmentRequest> = z
  .object(request)
  .transform(({ commitment_type, ...rest }) => ({ type: commitment_type, ...rest }))

/** The reference code writes its library's structure. */
const quantity = z
  .string()
  .regex(/^0x[0-9a-fA-F]{1,64}$/)
  .transform((text) => BigInt(text))
const ecdsaParts = z
  .object({ r: quantity, s: quantity, yParity: quantity.optional(), v: quantity.optional() })
  .transform(
    ({ r, s, v = 0n, yParity = v % 27n }): Hex =>
      `0x${((r << 264n) | (s << 8n) | (27n + (yParity & 1n))).toString(16).padStart(130, '0')}`,
  )

export const signedCommitmentSchema: z.ZodType<Signed<Commitment>> = z
  .object({
    commitment: z.object({ ...request, request_hash: hexOf(32) }),
    ...{ nonce: uint64, signing_id: hexOf(32), signature: z.union([hexOf(65), ecdsaParts], 'must be 65 bytes in hex') },
  })
  .transform(({ commitment: { commitment_type, request_hash, ...rest }, signing_id, nonce, signature }) => ({
    message: { type: commitment_type, requestHash: request_hash, ...rest },
    ...{ nonce, signingId: signing_id, signature },
  }))

/** Throws with the field that is wrong. */
export function readAs<Value>(schema: z.ZodType<Value>, given: unknown): Value {
  const { data, error } = schema.safeParse(given)
  if (!error) return data
  throw new Error(`${error.issues[0]?.path.join('.') || 'it'}: ${error.issues[0]?.message}`)
}

/** The reference code's nonces are bare numbers above 2^53, which JSON.parse would round. */
export function parseMessages(body: Buffer | string): unknown {
  return parseJson(Buffer.from(String(body).replace(/("nonce"\s*:\s*)(\d{16,})/g, '$1"$2"')), FABRIC_LIMITS.values)
}

/** The specification has a bare list, and the reference code one under `key`, or a lone message. */
export function listIn(given: unknown, key: string): unknown[] {
  return [Object(given)[key] ?? given ?? []].flat()
}

export function signedJson<Message extends Delegation | Constraints>(
  { message, nonce, signingId, signature }: Signed<Message>,
  dialect: Dialect,
): object {
  const number = (value: number | bigint): number | bigint | string => (dialect === 'spec' ? String(value) : value)
  const constraints =
    'constraints' in message &&
    message.constraints.map(({ type, payload }) => ({ constraintType: type, constraint_type: type, payload }))
  return {
    message: { ...message, slot: number(message.slot), ...(constraints && { constraints }) },
    nonce: number(nonce),
    signing_id: signingId,
    signature,
  }
}

/** Each reader passes over the spelling that it does not know. */
export const proofsJson = ({ types, payloads }: Proofs): object => ({
  constraintTypes: types,
  constraint_types: types,
  payloads,
})

export const requestJson = ({ type, payload, slasher }: CommitmentRequest): object => ({
  commitment_type: type,
  payload,
  slasher,
})

export function commitmentJson({ message, nonce, signingId, signature }: Signed<Commitment>): object {
  const commitment = { ...requestJson(message), request_hash: message.requestHash }
  return {
    commitment,
    nonce: nonce <= Number.MAX_SAFE_INTEGER ? Number(nonce) : String(nonce),
    signing_id: signingId,
    signature,
  }
}

export const bodyOf = (json: unknown): Buffer => Buffer.from(writeJson(json))
