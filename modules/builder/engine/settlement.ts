// The end of a block: the proposer's payout, and the proof of who built it.

import { bytesToBigInt } from 'redoubt/ethereum'
import type { ProofRequest, ProverStatus } from 'redoubt/flashtestation'
import { CodedError, fromHex, type Hex } from 'redoubt/module'
import type { ExecutionResult, Outcome } from '../evm/executor.js'
import { LIMITS } from '../limits.js'
import type { Draft } from './draft.js'

/** The hash and the signature differ from block to block, and so does the cost of their bytes. */
const PROOF_SLACK_GAS = 5000n

export type Prover = Pick<ProverStatus, 'policy' | 'nonceCall' | 'topic'> & {
  prove(request: ProofRequest): Promise<Hex>
}

export type SettlementTerms = {
  readonly feeRecipient: Hex
  readonly payoutGas: bigint
  readonly proof: { readonly prover: Prover; readonly gasLimit: bigint; readonly gasUsed: bigint } | undefined
}

const proofRefused = (outcome: Outcome): CodedError =>
  new CodedError(
    'PROOF_REFUSED',
    `The policy refuses the proof: ${'invalid' in outcome ? outcome.invalid : (outcome.error ?? 'it emits no event')}.`,
  )

/** The nonce is read after the orders, as one of them could have spent an earlier permit. */
async function proofCall(
  draft: Draft,
  { policy, nonceCall, prove }: Prover,
): Promise<{ to: Hex; value: bigint; data: Uint8Array }> {
  const read = await draft.tryOwn({ to: policy, value: 0n, data: fromHex(nonceCall), gasLimit: LIMITS.paymentGas })
  if ('invalid' in read || read.error || read.output.length !== 32) throw proofRefused(read)
  const { parentHash, number, timestamp } = draft.env
  const transactionHashes = draft.placed.map(({ transaction }) => transaction.hash)
  const data = await prove({ parentHash, number, timestamp, transactionHashes, nonce: bytesToBigInt(read.output) })
  return { to: policy, value: 0n, data: fromHex(data) }
}

function checkProof(outcome: Outcome, { policy, topic }: Prover): ExecutionResult {
  if ('logs' in outcome && outcome.logs.some(({ address, topics }) => address === policy && topics[0] === topic))
    return outcome
  throw proofRefused(outcome)
}

/** What a proof takes, tried on an empty block. */
export async function measureProof(draft: Draft, prover: Prover): Promise<SettlementTerms['proof']> {
  const { gasUsed } = checkProof(
    await draft.tryOwn({ ...(await proofCall(draft, prover)), gasLimit: LIMITS.proofGas }),
    prover,
  )
  return { prover, gasUsed, gasLimit: (gasUsed * 9n) / 8n + PROOF_SLACK_GAS }
}

export const reserveFor = ({ payoutGas, proof }: SettlementTerms): bigint => payoutGas + (proof?.gasLimit ?? 0n)
export const costOf = ({ payoutGas, proof }: SettlementTerms, baseFee: bigint): bigint =>
  (payoutGas + (proof?.gasUsed ?? 0n)) * baseFee

/**
 * Pays `value`. A relay takes a rise in the recipient's balance as payment, and then the proof goes last, where
 * verifiers look. Otherwise it wants the payout last, and the proof goes just before.
 */
export async function settle(
  draft: Draft,
  { feeRecipient, payoutGas, proof }: SettlementTerms,
  value: bigint,
  balanceBefore: bigint,
): Promise<void> {
  const { coinbase, baseFee } = draft.env
  const funds = await draft.balanceOf(coinbase)
  const needed = value + (payoutGas + (proof?.gasLimit ?? 0n)) * baseFee
  if (funds < needed) {
    throw new CodedError(
      'BUILDER_UNFUNDED',
      `The builder's account ${coinbase} would have ${funds} wei, and needs ${needed} to pay the proposer. Fund it.`,
    )
  }
  const pay = async (): Promise<void> => {
    const outcome = await draft.addOwn({ to: feeRecipient, value, gasLimit: payoutGas })
    if ('invalid' in outcome || outcome.error)
      throw new CodedError('PAYOUT_REFUSED', `The fee recipient ${feeRecipient} refuses the payout.`)
  }
  const prove = async (): Promise<unknown> =>
    proof &&
    checkProof(
      await draft.addOwn({ ...(await proofCall(draft, proof.prover)), gasLimit: proof.gasLimit }),
      proof.prover,
    )
  draft.reserve = 0n
  const mark = draft.mark()
  await pay()
  // The coinbase pays for the proof, which would undo the rise if it were the recipient too.
  if (feeRecipient !== coinbase && (await draft.balanceOf(feeRecipient)) - balanceBefore >= value) {
    await prove()
    return
  }
  draft.revert(mark)
  await prove()
  await pay()
}
