// Whether a promise can be kept, given those before it. These are decisions alone.

import type { Transaction } from 'redoubt/ethereum'
import { FABRIC_LIMITS, GAS_PER_BLOB, minBigInt } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { RPC_CODES, RpcError } from 'redoubt/module'
import type { RefusalCode } from './contract.js'
import type { Settings } from './settings.js'

export function refusal(code: RefusalCode, message: string): RpcError {
  return new RpcError(code === 'GATEWAY_UNAVAILABLE' ? RPC_CODES.internal : RPC_CODES.params, `${code}: ${message}`, {
    code,
  })
}

/** What a promised transaction takes, of its sender and of its block. */
export type Claim = {
  readonly slot: number
  readonly index: number | undefined
  readonly from: Hex
  readonly nonce: bigint
  /** The most that it can cost. */
  readonly cost: bigint
  readonly gas: bigint
  readonly blobs: number
}

export type Account = { readonly nonce: bigint; readonly balance: bigint; readonly hasCode: boolean }
export type Prices = { readonly baseFee: bigint; readonly blobFee: bigint; readonly tip: bigint }

type BlockRoom = { readonly gas: bigint; readonly transferGas: bigint }

export function claimOf(
  { from, nonce, value, gasLimit, maxFee, maxBlobFee = 0n, blobHashes = [] }: Transaction,
  slot: number,
  index: number | undefined,
): Claim {
  const cost = value + gasLimit * maxFee + BigInt(blobHashes.length) * GAS_PER_BLOB * maxBlobFee
  return { slot, index, from, nonce, cost, gas: gasLimit, blobs: blobHashes.length }
}

/** A full block raises the base fee by an eighth, and a blob's by less. */
export function highestAfter(fee: bigint, blocks: number): bigint {
  let highest = fee
  for (let count = 0; count < blocks; count++) highest += highest / 8n + 1n
  return highest
}

export function checkFees(
  { maxFee, maxTip, maxBlobFee }: Transaction,
  { baseFee, blobFee, tip }: Prices,
  slot: number,
): void {
  const refuse = (what: string, found: bigint, needed: bigint): never => {
    throw refusal(
      'FEE_TOO_LOW',
      `The ${what} is ${found} wei. To hold in slot ${slot} whatever comes before, it must be ${needed}.`,
    )
  }
  if (maxFee < baseFee + tip) refuse('fee cap', maxFee, baseFee + tip)
  if (maxTip < tip) refuse('tip', maxTip, tip)
  if (maxBlobFee !== undefined && maxBlobFee < blobFee) refuse('blob fee cap', maxBlobFee, blobFee)
}

/** `earlier` are the sender's promises that the account does not show yet. */
export function checkSender({ from, nonce, cost, slot }: Claim, account: Account, earlier: readonly Claim[]): void {
  if (account.hasCode)
    throw refusal('SENDER_HAS_CODE', `${from} has code, through which anyone could spend its balance first.`)
  const conflict = (message: string): RpcError => refusal('NONCE_CONFLICT', message)
  if (nonce < account.nonce)
    throw conflict(`The nonce ${nonce} has been used; the next of ${from} is ${account.nonce}.`)
  const taken = earlier.find((each) => each.nonce === nonce)
  if (taken) throw conflict(`The nonce ${nonce} of ${from} is promised to another request, for slot ${taken.slot}.`)
  const crossed = earlier.find((each) => (each.nonce < nonce ? each.slot > slot : each.slot <= slot))
  if (crossed) {
    const when = crossed.nonce < nonce ? 'the later slot' : 'slot'
    throw conflict(
      `The nonce ${crossed.nonce} of ${from} is promised for ${when} ${crossed.slot}, and they must run in order.`,
    )
  }
  const due = earlier.reduce((next, each) => (each.nonce === next ? next + 1n : next), account.nonce)
  if (nonce !== due) throw conflict(`The nonce is ${nonce}; with its promises, the next of ${from} is ${due}.`)
  const needed = earlier.reduce((sum, each) => sum + each.cost, cost)
  if (needed > account.balance) {
    throw refusal('BALANCE_TOO_LOW', `${from} has ${account.balance} wei, and with its promises needs ${needed}.`)
  }
}

/** `others` are the slot's, in order. A place that is left free before an index may have to be filled with a transfer. */
export function checkRoom(claim: Claim, others: readonly Claim[], settings: Settings, block: BlockRoom): void {
  const all = [...others, claim]
  const placesOf = (claims: readonly Claim[]): number => claims.reduce((next, { index = next }) => index + 1, 0)
  const free = placesOf(others)
  if (claim.index !== undefined && (claim.index < free || claim.index >= FABRIC_LIMITS.constraints)) {
    throw refusal(
      'INDEX_TAKEN',
      `The index is ${claim.index}; in slot ${claim.slot} it must be from ${free} to ${FABRIC_LIMITS.constraints - 1}.`,
    )
  }
  const gas = all.reduce((sum, each) => sum + each.gas, BigInt(placesOf(all) - all.length) * block.transferGas)
  for (const [what, total, limit] of [
    ['commitments', all.length, settings.slot_commitments],
    ['gas', gas, minBigInt(BigInt(settings.slot_gas), block.gas / 2n)],
    ['blobs', all.reduce((sum, { blobs }) => sum + blobs, 0), settings.slot_blobs],
  ] as const) {
    if (total > limit)
      throw refusal('SLOT_FULL', `Slot ${claim.slot} would have ${total} ${what}, over the limit of ${limit}.`)
  }
}

/** Those of `claims` that can still run in this order. One that its sender has made impossible would cost the rest their block. */
export function stillPossible<Each extends Claim>(
  claims: readonly Each[],
  accounts: ReadonlyMap<Hex, Account>,
): Each[] {
  const left = new Map(accounts)
  return claims.filter(({ from, nonce, cost }) => {
    const account = left.get(from)
    if (!account || account.hasCode || account.nonce !== nonce || account.balance < cost) return false
    return left.set(from, { ...account, nonce: nonce + 1n, balance: account.balance - cost })
  })
}
