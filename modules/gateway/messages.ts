// The messages of Fabric's Commitments API, and their roots.
import { hexSchema, keccak, quantitySchema, type Signed, uint64Schema } from 'redoubt/ethereum'
import { fromHex, type Hex, toHex } from 'redoubt/module'
import { encodeAbiParameters } from 'viem'
import * as z from 'zod'

/** The Universal Registry Contract's `MessageType` for a commitment. */
const COMMITMENT_TAG = 3n

export type CommitmentRequest = { readonly type: number; readonly payload: Hex; readonly slasher: Hex }

/** What a gateway signs: the request, with its hash. */
export type Commitment = CommitmentRequest & { readonly requestHash: Hex }

export const wholeSchema = uint64Schema.transform(Number).pipe(z.int())

const requestFields = { commitment_type: wholeSchema, payload: hexSchema(), slasher: hexSchema(20) }

export const requestSchema: z.ZodType<CommitmentRequest> = z
  .object(requestFields)
  .transform(({ commitment_type, ...rest }) => ({ type: commitment_type, ...rest }))

/** The reference code writes its library's structure. */
const ecdsaParts = z
  .object({ r: quantitySchema, s: quantitySchema, yParity: quantitySchema.optional(), v: quantitySchema.optional() })
  .transform(
    ({ r, s, v = 0n, yParity = v % 27n }): Hex =>
      `0x${((r << 264n) | (s << 8n) | (27n + (yParity & 1n))).toString(16).padStart(130, '0')}`,
  )

export const signedCommitmentSchema: z.ZodType<Signed<Commitment>> = z
  .object({
    commitment: z.object({ ...requestFields, request_hash: hexSchema(32) }),
    nonce: uint64Schema,
    signing_id: hexSchema(32),
    signature: z.union([hexSchema(65), ecdsaParts], 'must be 65 bytes in hex'),
  })
  .transform(({ commitment: { commitment_type, request_hash, ...rest }, signing_id, nonce, signature }) => ({
    message: { type: commitment_type, requestHash: request_hash, ...rest },
    nonce,
    signingId: signing_id,
    signature,
  }))

export function requestJson({ type, payload, slasher }: CommitmentRequest): object {
  return { commitment_type: type, payload, slasher }
}

export function commitmentJson({ message, nonce, signingId, signature }: Signed<Commitment>): object {
  return {
    commitment: { ...requestJson(message), request_hash: message.requestHash },
    nonce: nonce <= Number.MAX_SAFE_INTEGER ? Number(nonce) : String(nonce),
    signing_id: signingId,
    signature,
  }
}

const tupleOf = (...types: string[]) => ({ type: 'tuple', components: types.map((type) => ({ type })) })
const REQUEST_LAYOUT = [tupleOf('uint64', 'bytes', 'address')]
const COMMITMENT_LAYOUT = [{ type: 'uint256' }, tupleOf('uint64', 'bytes', 'bytes32', 'address')]

const hashOf = (encoded: Hex): Hex => toHex(keccak(fromHex(encoded)))

export function requestHash({ type, payload, slasher }: CommitmentRequest): Hex {
  return hashOf(encodeAbiParameters(REQUEST_LAYOUT, [[type, payload, slasher]]))
}

export function commitmentRoot({ type, payload, requestHash, slasher }: Commitment): Hex {
  return hashOf(encodeAbiParameters(COMMITMENT_LAYOUT, [COMMITMENT_TAG, [type, payload, requestHash, slasher]]))
}
