import {
  attestEndpoint,
  CodedError,
  type ConnectOptions,
  createAttestedFetch,
  type Hex,
  pinsEveryPeer,
  type Verified,
} from 'redoubt/attestation'
import { hexSchema, httpUrlSchema, writeInclusion } from 'redoubt/ethereum'
import { fromHex } from 'redoubt/module'
import * as z from 'zod'
import type { GatewayIdentity } from '../contract.js'
import { identitySchema } from '../identity.js'
import { type CommitmentRequest, requestHash, requestJson } from '../messages.js'
import { rpcAt } from './rpc.js'
import { readOr, type VerifiedCommitment, verifyCommitment } from './verify.js'

/** As for `connectAttested`. They must pin the workload. The `listener` is `gateway.api` unless given. */
export type GatewayOptions = Omit<ConnectOptions, 'verifier'>

export type CommitmentTerms = {
  readonly slot: number
  /** Signed. A blob transaction has its sidecar. */
  readonly transaction: Hex
  /** The contract that would judge a breach. */
  readonly slasher: string
  /** Where in the block, if the gateway offers that. */
  readonly index?: number | undefined
}

/** Plain JSON. Keep it: `commitment` and `delegation` are the evidence of a breach. */
export type Receipt = VerifiedCommitment & {
  readonly chain: GatewayIdentity['chain']
  readonly commitment: object
  readonly delegation: object
}

/** The least that a transaction must offer, under viem's names. */
export type Fees = {
  readonly maxFeePerGas: bigint
  readonly maxPriorityFeePerGas: bigint
  readonly maxFeePerBlobGas: bigint
}

export type GatewayClient = GatewayIdentity & {
  readonly attestation: Verified
  /** Those that take requests, the nearest first. */
  slots(): Promise<number[]>
  fee(terms: CommitmentTerms): Promise<Fees>
  /** Rejects with the gateway's `RefusalCode`. Asking again with the same terms gives the same receipt. */
  commit(terms: CommitmentTerms): Promise<Receipt>
  /** An earlier commitment. */
  result(requestHash: Hex): Promise<Receipt>
  close(): Promise<void>
}

const termsSchema = z.strictObject({
  slot: z.int().min(0),
  transaction: hexSchema(),
  slasher: hexSchema(20),
  index: z.int().min(0).optional(),
})

/** A signed message is kept as it came, and `verifyCommitment` says what is wrong with it. */
const evidenceSchema = z.custom<object>()
const slotsSchema = z.object({ slots: z.array(z.object({ slot: z.int() })) })
const quoteSchema = z.object({ payload: hexSchema() })
const feesSchema = z.object({
  max_fee_per_gas: z.coerce.bigint(),
  max_priority_fee_per_gas: z.coerce.bigint(),
  max_fee_per_blob_gas: z.coerce.bigint(),
})

function requestOf(terms: CommitmentTerms): CommitmentRequest {
  const { slot, transaction, slasher, index } = readOr('OPTION_INVALID', 'The terms', termsSchema, terms)
  return { ...writeInclusion({ slot, signedTransaction: fromHex(transaction), index }), slasher }
}

/**
 * Verifies a gateway's attestation. No transaction is sent to one that fails, and every commitment is checked against
 * the key that the attested gateway named, and against its slot's delegation.
 *
 * @example
 * const gateway = await connectGateway(url, { workloadId })
 * const [, slot] = await gateway.slots()
 * const receipt = await gateway.commit({ slot, transaction, slasher })
 */
export async function connectGateway(url: string, given: GatewayOptions): Promise<GatewayClient> {
  readOr('OPTION_INVALID', "The gateway's URL", httpUrlSchema, url)
  const { listener = 'gateway.api', protocol, ...checks } = given ?? {}
  if (!pinsEveryPeer(checks))
    throw new CodedError(
      'OPTION_INVALID',
      'Any enclave could pass as the gateway. Give workloadId, or a policy that pins the boot.',
    )
  const options = { ...checks, listener, protocol }
  const { attestation } = await attestEndpoint(url, options)
  const fetch = createAttestedFetch(options)
  const call = rpcAt(url, fetch, { refused: 'REQUEST_INVALID', unavailable: 'GATEWAY_UNAVAILABLE' })
  const identity = await call(identitySchema, 'redoubt_identity').catch((error: unknown) =>
    fetch.close().then(() => Promise.reject(error)),
  )
  const { chain, committer } = identity

  const receiptOf = async (commitment: object, hash: Hex): Promise<Receipt> => {
    const { slot, requestHash } = verifyCommitment(commitment, { chain, committer })
    if (requestHash !== hash.toLowerCase())
      throw new CodedError('COMMITMENT_INVALID', 'The gateway answered with the commitment of another request.')
    const delegation = await call(evidenceSchema, 'redoubt_delegation', slot)
    return { ...verifyCommitment(commitment, { chain, committer, delegation }), chain, commitment, delegation }
  }
  return {
    ...identity,
    attestation,
    close: fetch.close,
    slots: async () => (await call(slotsSchema, 'slots')).slots.map(({ slot }) => slot),
    async fee(terms) {
      const { payload } = await call(quoteSchema, 'fee', requestJson(requestOf(terms)))
      const quoted = readOr('GATEWAY_UNAVAILABLE', 'The quoted fee', feesSchema, JSON.parse(String(fromHex(payload))))
      return {
        maxFeePerGas: quoted.max_fee_per_gas,
        maxPriorityFeePerGas: quoted.max_priority_fee_per_gas,
        maxFeePerBlobGas: quoted.max_fee_per_blob_gas,
      }
    },
    async commit(terms) {
      const request = requestOf(terms)
      return receiptOf(await call(evidenceSchema, 'commitmentRequest', requestJson(request)), requestHash(request))
    },
    result: async (hash) => receiptOf(await call(evidenceSchema, 'commitmentResult', hash), hash),
  }
}
