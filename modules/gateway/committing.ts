// From a request to a stored and signed commitment.

import type { Signed } from 'redoubt/ethereum'
import {
  type BlobSidecar,
  checkBlobSidecar,
  decodeTransaction,
  FABRIC_FORKS,
  type Fork,
  forkAt,
  INCLUSION_TYPE,
  readInclusion,
  type Transaction,
  transactionProblem,
  transferGas,
} from 'redoubt/ethereum'
import { reasonOf } from 'redoubt/module'
import type { Promised, SlotPage } from './book.js'
import type { Head } from './chain-state.js'
import { type Gateway, msToCutoff } from './gateway.js'
import { LIMITS } from './limits.js'
import type { Commitment, CommitmentRequest } from './messages.js'
import { requestHash } from './messages.js'
import { type Claim, checkFees, checkRoom, checkSender, claimOf, highestAfter, type Prices, refusal } from './rules.js'
import type { Screening } from './screening.js'
import type { Settings } from './settings.js'

type Wanted = { readonly transaction: Transaction; readonly sidecar: BlobSidecar | undefined; readonly claim: Claim }

let blobChecks = 0

export const typesOf = ({ at_index }: Settings): number[] => [
  INCLUSION_TYPE.anywhere,
  ...(at_index ? [INCLUSION_TYPE.atIndex] : []),
]

const invalid = (message: string): Error => refusal('REQUEST_INVALID', message)
const unavailable = (message: string): Error => refusal('GATEWAY_UNAVAILABLE', message)

function orInvalid<Value>(subject: string, read: () => Value): Value {
  try {
    return read()
  } catch (error) {
    throw invalid(`${subject} ${reasonOf(error)}.`)
  }
}

function requireComing({ lookahead, state }: Gateway, slot: number): void {
  const current = Math.max(lookahead.current, state.head?.slot ?? 0)
  if (slot <= current) throw refusal('SLOT_PAST', `Slot ${slot} is past: the chain is in slot ${current}.`)
}

/** No promise is made for a slot whose rules the gateway does not know. */
function forkOf(gateway: Gateway, slot: number): Fork<(typeof FABRIC_FORKS)[number]> {
  try {
    return forkAt(gateway.context.settings.chain, slot, FABRIC_FORKS)
  } catch (error) {
    requireComing(gateway, slot)
    throw invalid(reasonOf(error))
  }
}

/** All that can be said of a request without the chain's state. */
export function readRequest(gateway: Gateway, request: CommitmentRequest): Wanted {
  const { settings } = gateway.context
  const { chain, slashers } = settings
  if (request.type === INCLUSION_TYPE.atIndex && !settings.at_index)
    throw invalid('This gateway promises no index, as its at_index is off.')
  if (!typesOf(settings).includes(request.type))
    throw invalid(`The commitment type is ${request.type}; this gateway offers ${typesOf(settings).join(' and ')}.`)
  if (BigInt(request.slasher) === 0n) throw invalid('The slasher is the zero address.')
  if (slashers.length > 0 && !slashers.includes(request.slasher))
    throw invalid(`The slasher must be ${slashers.join(' or ')}.`)
  const { slot, signedTransaction, index } = orInvalid('The request cannot be read:', () => readInclusion(request))
  const fork = forkOf(gateway, slot)
  const { transaction, sidecar } = orInvalid('The transaction', () => decodeTransaction(signedTransaction))
  const { chainId = chain.id, raw, authorizations, blobHashes } = transaction
  const problem =
    (chainId !== chain.id && `is for chain ${chainId}; this is chain ${chain.id}`) ||
    (raw.length > LIMITS.transactionBytes && `is over the limit of ${LIMITS.transactionBytes} bytes`) ||
    (authorizations && "has authorizations, which could use up the nonce of another sender's promise") ||
    (blobHashes && !sidecar && 'lacks its blobs') ||
    transactionProblem(transaction, fork)
  if (problem) throw invalid(`The transaction ${problem}.`)
  return { transaction, sidecar, claim: claimOf(transaction, slot, index) }
}

export function openPage(gateway: Gateway, slot: number): SlotPage {
  const { lookahead, book } = gateway
  requireComing(gateway, slot)
  const page = book.pages.get(slot)
  if (!page || page.delegation.message.proposer !== lookahead.proposerOf(slot)) {
    throw refusal(
      'SLOT_UNDELEGATED',
      `Slot ${slot} is not delegated to this gateway. The method slots lists those that are.`,
    )
  }
  if (page.closed || msToCutoff(gateway, slot) <= 0)
    throw refusal('SLOT_CLOSED', `Slot ${slot} is past its cut-off. Choose a later one.`)
  return page
}

export function headOf({ state: { head }, lookahead }: Gateway): Head {
  if (!head) throw unavailable('The gateway has not reached its node.')
  if (lookahead.current - head.slot <= LIMITS.lagSlots) return head
  throw unavailable(`The gateway's node is more than the limit of ${LIMITS.lagSlots} slots behind.`)
}

/** The most that the fees can have risen to. A slot that seems missed may only be one that the node has yet to see. */
export function pricesFor({ context: { settings } }: Gateway, head: Head, slot: number): Prices {
  const blocks = slot - head.slot - 1
  return {
    baseFee: highestAfter(head.baseFee, blocks),
    // Nodes differ on whether theirs is the head's or the next block's.
    blobFee: highestAfter(head.blobFee, blocks + 1),
    tip: BigInt(Math.round(settings.min_tip_gwei * 1e9)),
  }
}

async function checkBlobs(sidecar: BlobSidecar): Promise<void> {
  if (blobChecks >= LIMITS.blobChecks)
    throw unavailable(`The limit of ${LIMITS.blobChecks} blob checks at once is reached. Try again.`)
  blobChecks++
  if (!(await checkBlobSidecar(sidecar, sidecar.version).finally(() => blobChecks--)))
    throw invalid("The transaction's KZG proofs do not hold.")
}

/** After the sender's own earlier promises, which it cannot run without. */
async function checkAssertions(
  screening: Screening,
  earlier: readonly Promised[],
  request: CommitmentRequest,
): Promise<void> {
  const promises = [...earlier.map(({ commitment }) => commitment.message), request]
  const finding = (await screening.ask(promises, false, LIMITS.screeningMs))?.at(-1)
  if (finding?.violation) throw refusal('ASSERTION_FAILED', `The transaction ${finding.violation}`)
  if (!finding || finding.invalid)
    throw unavailable(
      `The builder could not check its assertions${finding ? `: the transaction ${finding.invalid}` : ''}. Try again.`,
    )
}

async function promise(gateway: Gateway, request: CommitmentRequest): Promise<Promised> {
  const { context, book, state, keys, screening } = gateway
  const hash = requestHash(request)
  const repeated = book.held(hash)
  if (repeated) return repeated
  const { transaction, sidecar, claim } = readRequest(gateway, request)
  const { slot, from } = claim
  for (let isChecked = !sidecar && !screening; ; ) {
    openPage(gateway, slot)
    const head = headOf(gateway)
    const account = await state
      .account(head, from)
      .catch(() => Promise.reject(unavailable("The gateway's node does not answer.")))
    if (head !== state.head) continue
    // Nothing is awaited from here to `add`, so no other request can take the same nonce or room.
    const meanwhile = book.held(hash)
    if (meanwhile) return meanwhile
    const page = openPage(gateway, slot)
    const earlier = book.ofSender(from).filter((each) => each.slot > head.slot && each.nonce >= account.nonce)
    checkSender(claim, account, earlier)
    checkFees(transaction, pricesFor(gateway, head, slot), slot)
    checkRoom(claim, page.promises, context.settings, {
      gas: head.gasLimit,
      transferGas: transferGas(forkOf(gateway, slot)),
    })
    if (isChecked) return book.add(claim, keys.signCommitment({ ...request, requestHash: hash }, slot))
    // The dearest checks come last, and the others are then made again.
    if (sidecar) await checkBlobs(sidecar)
    const before = earlier.filter(({ nonce }) => nonce < claim.nonce)
    if (screening) await checkAssertions(screening, before, request)
    isChecked = true
  }
}

/** The same request gets the same commitment. */
export async function commit(gateway: Gateway, request: CommitmentRequest): Promise<Signed<Commitment>> {
  const { written, commitment } = await promise(gateway, request)
  await written.catch((error: unknown) => {
    gateway.context.log.error(`A commitment could not be stored: ${reasonOf(error)}`)
    throw unavailable('The commitment could not be stored, so it was not made.')
  })
  return commitment
}
