// Fabric's messages. They are read in the specification's spelling and in the reference code's.

import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { fieldOf, isRecord } from '../../base/fields.js'
import { hexSchema } from '../../base/hex-schema.js'
import { parseJson } from '../../base/json-body.js'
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

/** One thing that a block must do. `readInclusion` reads the types that Redoubt knows. */
export type Constraint = { readonly type: number; readonly payload: Hex }

/** What a gateway signs for a slot. With `receivers`, only those keys may read it before the slot. */
export type Constraints = {
  readonly proposer: Hex
  readonly delegate: Hex
  readonly slot: number
  readonly constraints: readonly Constraint[]
  readonly receivers: readonly Hex[]
}

/** That a block keeps a slot's constraints: one type and one payload for each. */
export type ConstraintProofs = { readonly types: readonly number[]; readonly payloads: readonly Hex[] }

/** A signature, with what Commit-Boost's signing root takes besides the object. */
export type FabricSignature = { readonly nonce: bigint; readonly signingId: Hex; readonly signature: Hex }

/** One of Fabric's messages, with its signature. */
export type Signed<Message> = FabricSignature & { readonly message: Message }

/** A 64-bit number in JSON, quoted or bare, as a bigint. */
export const uint64Schema = z
  .union([z.string().regex(/^\d{1,20}$/), z.int()], 'must be a whole number')
  .transform((value) => BigInt(value))
  .pipe(z.uint64())
const whole = uint64Schema.transform(Number).pipe(z.int())

const alsoSpelt = <Schema extends z.ZodType>(other: string, name: string, schema: Schema) =>
  z.preprocess((given) => (isRecord(given) && other in given ? { [name]: given[other], ...given } : given), schema)

const signedOf = <Message>(message: z.ZodType<Message>): z.ZodType<Signed<Message>> =>
  z
    .object({ message, nonce: uint64Schema, signing_id: hexSchema(32), signature: hexSchema(96) })
    .transform(({ signing_id, ...rest }) => ({ ...rest, signingId: signing_id }) as Signed<Message>)

const parties = { proposer: hexSchema(48), delegate: hexSchema(48), slot: whole }
const constraint = alsoSpelt(
  'constraintType',
  'constraint_type',
  z.object({ constraint_type: whole, payload: hexSchema() }),
).transform(({ constraint_type, payload }): Constraint => ({ type: constraint_type, payload }))

/** A signed delegation in JSON. `delegationProblem` checks its signature. */
export const signedDelegationSchema = signedOf<Delegation>(
  z.object({ ...parties, committer: hexSchema(20), metadata: hexSchema() }),
)
export const signedConstraintsSchema = signedOf<Constraints>(
  z.object({
    ...parties,
    constraints: z.array(constraint).max(FABRIC_LIMITS.constraints),
    receivers: z.array(hexSchema(48)).max(FABRIC_LIMITS.receivers).default([]),
  }),
)

/** A bid's `proofs` in JSON, in either spelling. */
export const constraintProofsSchema: z.ZodType<ConstraintProofs> = alsoSpelt(
  'constraintTypes',
  'constraint_types',
  z.object({
    constraint_types: z.array(whole).max(FABRIC_LIMITS.constraints),
    payloads: z.array(hexSchema()).max(FABRIC_LIMITS.constraints),
  }),
).transform(({ constraint_types, payloads }) => ({ types: constraint_types, payloads }))

/** Throws with the field that is wrong. */
export function readAs<Value>(schema: z.ZodType<Value>, given: unknown): Value {
  const { data, error } = schema.safeParse(given)
  if (!error) return data
  throw new Error(`${error.issues[0]?.path.join('.') || 'it'}: ${error.issues[0]?.message}`)
}

/**
 * Parses JSON that holds Fabric's messages. The reference code's nonces are bare numbers above 2^53, which JSON.parse
 * would round.
 */
export function parseFabricJson(body: Buffer | string): unknown {
  return parseJson(Buffer.from(String(body).replace(/("nonce"\s*:\s*)(\d{16,})/g, '$1"$2"')), FABRIC_LIMITS.values)
}

/** The same for a list of messages. The specification has a bare list, and the reference code one under `key`, or a lone message. */
export function parseFabricList(body: Buffer | string, key: string): unknown[] {
  const given = parseFabricJson(body)
  return [fieldOf(given, key) ?? given ?? []].flat()
}

/**
 * A signed delegation or signed constraints as JSON. The `reference` dialect has bigints, so write it with
 * `stringifyWithBigInts`.
 */
export function signedMessageJson<Message extends Delegation | Constraints>(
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

/** Proofs as JSON, in both spellings. Each reader passes over the one that it does not know. */
export const constraintProofsJson = ({ types, payloads }: ConstraintProofs): object => ({
  constraintTypes: types,
  constraint_types: types,
  payloads,
})
