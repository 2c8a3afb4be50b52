import { CodedError, type Hex } from 'redoubt/attestation'
import {
  decodeTransaction,
  delegationProblem,
  fabricRoots,
  readInclusion,
  recoverAddress,
  signedDelegationSchema,
  type TimedChain,
  timedChainSchema,
} from 'redoubt/ethereum'
import { fromHex, messageOf } from 'redoubt/module'
import type * as z from 'zod'
import type { GatewayIdentity } from '../contract.js'
import { commitmentRoot, requestHash, signedCommitmentSchema } from '../messages.js'

/** `mainnet`, `sepolia`, `hoodi` or `holesky`, or a table as in a module's settings. */
export type ChainInput = string | GatewayIdentity['chain']

export type VerifiedCommitment = {
  readonly slot: number
  /** Where in the block, if it was promised at an index. */
  readonly index: number | undefined
  readonly transactionHash: Hex
  readonly sender: Hex
  readonly senderNonce: number
  readonly requestHash: Hex
  readonly slasher: Hex
  readonly committer: Hex
  /** With a delegation, the validator that stands behind it. */
  readonly proposer: Hex | undefined
}

export function readOr<Value>(code: string, what: string, schema: z.ZodType<Value>, given: unknown): Value {
  const { data, error } = schema.safeParse(given)
  if (!error) return data
  const [issue] = error.issues
  throw new CodedError(code, `${what} cannot be read: ${issue?.path.join('.') || 'it'}: ${issue?.message}.`)
}

export const readOptions = <Value>(schema: z.ZodType<Value>, given: unknown): Value =>
  readOr('OPTION_INVALID', 'The options', schema, given)

export const readChain = (chain: ChainInput): TimedChain =>
  readOr('OPTION_INVALID', 'The chain', timedChainSchema, chain)

const invalid = (finding: string): CodedError =>
  new CodedError('COMMITMENT_INVALID', `The commitment is not valid: ${finding}.`)

/** Checks that it is whole, and finds who signed it. Whether that is the right signer is the caller's business. */
export function openCommitment(commitment: unknown, chain: TimedChain): Omit<VerifiedCommitment, 'proposer'> {
  const signed = readOr('COMMITMENT_INVALID', 'The commitment', signedCommitmentSchema, commitment)
  const { message } = signed
  if (requestHash(message) !== message.requestHash) throw invalid('its request hash is not that of its content')
  const bytes = fromHex(signed.signature)
  const committer = recoverAddress(fabricRoots.signing(chain, commitmentRoot(message), signed), {
    signature: bytes.subarray(0, 64),
    parity: bytes.readUInt8(64) % 27,
  })
  if (!committer) throw invalid('its signature is malformed')
  try {
    const { slot, index, signedTransaction } = readInclusion(message)
    const { hash, from, nonce } = decodeTransaction(signedTransaction).transaction
    return {
      slot,
      index,
      transactionHash: hash,
      sender: from,
      senderNonce: Number(nonce),
      requestHash: message.requestHash,
      slasher: message.slasher,
      committer,
    }
  } catch (error) {
    throw invalid(`its transaction cannot be read (${messageOf(error)})`)
  }
}

/**
 * Checks any gateway's signed commitment, as JSON, against its `committer`, or against the slot's signed `delegation`
 * and the `proposer` that your own beacon node names.
 *
 * @example
 * const { slot, transactionHash } = verifyCommitment(signed, { chain: 'hoodi', delegation, proposer })
 */
export function verifyCommitment(
  commitment: unknown,
  options: {
    readonly chain: ChainInput
    readonly committer?: string | undefined
    readonly delegation?: unknown
    readonly proposer?: string | undefined
  },
): VerifiedCommitment {
  if (!options?.committer && !(options?.delegation && options.proposer)) {
    throw new CodedError(
      'OPTION_INVALID',
      'Anyone can sign a commitment. Give the committer, or the delegation and its proposer.',
    )
  }
  const chain = readChain(options.chain)
  const facts = openCommitment(commitment, chain)
  const delegation =
    options.delegation === undefined
      ? undefined
      : readOr('COMMITMENT_INVALID', 'The delegation', signedDelegationSchema, options.delegation)
  const proposer = delegation && ((options.proposer?.toLowerCase() ?? delegation.message.proposer) as Hex)
  const problem = delegation && delegationProblem(delegation, chain, facts.slot, proposer)
  if (problem) throw invalid(`its delegation does not hold, as ${problem}`)
  for (const expected of [options.committer?.toLowerCase(), delegation?.message.committer]) {
    if (expected && expected !== facts.committer)
      throw invalid(`it is signed by ${facts.committer}; expected ${expected}`)
  }
  return { ...facts, proposer }
}
