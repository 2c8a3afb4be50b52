// The devnet's relay: the Builder API for proposers, and the relay API for builders.

import { randomBytes } from 'node:crypto'
import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { SecretKey } from '@chainsafe/blst'
import type { Type } from '@chainsafe/ssz'
import { type bellatrix, ssz } from '@lodestar/types'
import type { Hex } from 'redoubt/module'
import { toHex } from '../../base/bytes.js'
import { reasonOf } from '../../base/coded-error.js'
import { headerOf, type Submission, traceOf } from '../../ethereum/consensus/builder-types.js'
import { acceptedEncoding, encode, encodingOf, fromJson, MEDIA_TYPES } from '../../ethereum/consensus/encodings.js'
import { builderDomain, signingRoot } from '../../ethereum/consensus/signing.js'
import { ROUTES } from '../../ethereum/fabric/constraints-api.js'
import { type Proofs, proofsJson, proofsSchema, readAs } from '../../ethereum/fabric/messages.js'
import { findProofProblem, makeProofs } from '../../ethereum/fabric/proofs.js'
import { type Answer, json, refusing } from './answers.js'
import type { Beacon } from './beacon.js'
import type { Chain } from './chain.js'
import type { ChainBlock } from './chain-block.js'
import { ConstraintsRelay } from './constraints-api.js'
import { checkSubmission, isSigned } from './submission-checks.js'

const DUTY_SLOTS = 64
const MAX_BODY_BYTES = 64 * 2 ** 20
const Registration = ssz.bellatrix.SignedValidatorRegistrationV1

export type RelayBid = { readonly submission: Submission; readonly block: ChainBlock; readonly arrival: number }

export class Relay {
  /** Publishes a block that a proposer has signed for. */
  onRevealed: (bid: RelayBid) => void = () => {}
  readonly #key = SecretKey.fromKeygen(randomBytes(32))
  readonly pubkey: Hex = this.#key.toPublicKey().toHex() as Hex
  readonly #chain: Chain
  readonly #beacon: Beacon
  readonly #domain: Uint8Array
  readonly #constraints: ConstraintsRelay
  readonly #registrations = new Map<Hex, bellatrix.SignedValidatorRegistrationV1>()
  /** By builder, its standing bid. */
  readonly #bids = new Map<Hex, RelayBid>()
  /** Those that were served for the open slot, of which any may be signed. */
  readonly #served = new Set<RelayBid>()
  #arrivals = 0

  constructor(chain: Chain, beacon: Beacon) {
    this.#chain = chain
    this.#beacon = beacon
    this.#constraints = new ConstraintsRelay(beacon)
    this.#domain = builderDomain(beacon.network)
  }

  /** For the open slot. */
  get best(): RelayBid | undefined {
    const open = [...this.#bids.values()].filter((bid) => this.#isOpen(bid) && this.#proofsOf(bid))
    return open.sort((a, b) => Number(b.submission.message.value - a.submission.message.value))[0]
  }

  get delegatedSlots(): number {
    return this.#constraints.delegatedSlots
  }

  readonly handle: RequestListener = async (request, response) => {
    const answer = await this.#answer(request, response).catch((error: unknown) => {
      const { status: code = 400 } = Object(error)
      return json({ code, message: reasonOf(error) }, code)
    })
    if (answer === 'streaming') return
    const { status, type, body } = answer
    response
      .writeHead(status, { ...(type && { 'content-type': type }), 'eth-consensus-version': this.#beacon.fork.name })
      .end(body)
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<Answer | 'streaming'> {
    const url = new URL(request.url ?? '', 'http://relay')
    const { pathname, searchParams } = url
    const [, route, slot, parentHash] = /^(.*)\/(\d+)\/(0x\w+)\//.exec(pathname) ?? []
    if (route === '/eth/v1/builder/header' || route === ROUTES.header) {
      return this.#header(request, Number(slot), parentHash?.toLowerCase(), route === ROUTES.header)
    }
    const cancels = ['1', 'true'].includes(searchParams.get('cancellations') ?? '')
    switch (`${request.method} ${pathname}`) {
      case 'GET /eth/v1/builder/status':
        return { status: 200 }
      case 'POST /eth/v1/builder/validators':
        return this.#register(request)
      case 'POST /eth/v1/builder/blinded_blocks':
      case 'POST /eth/v2/builder/blinded_blocks':
        return this.#reveal(request, pathname.startsWith('/eth/v2'))
      case 'GET /relay/v1/builder/validators':
        return json(this.#duties())
      case 'POST /relay/v1/builder/blocks':
        return this.#take(await decode(request, this.#beacon.fork.submission), undefined, cancels)
      case `POST ${ROUTES.blocks}`: {
        const given = JSON.parse(String(await bodyOf(request)))
        return this.#take(fromJson(this.#beacon.fork.submission, given), readAs(proofsSchema, given.proofs), cancels)
      }
      default:
        return (
          (await this.#constraints.answer(request, response, url)) ??
          json({ code: 404, message: 'There is no such route.' }, 404)
        )
    }
  }

  #isOpen({ submission, block }: RelayBid): boolean {
    return Number(submission.message.slot) === this.#beacon.next?.slot && block.parent === this.#beacon.next.parent
  }

  /** Undefined unless it keeps the constraints as they are now. Those that came after it, the relay proves by itself. */
  #proofsOf({ submission: { message, executionPayload } }: RelayBid): Proofs | undefined {
    const demands = this.#constraints.demandsOf(Number(message.slot))
    try {
      return makeProofs(demands.flat().length > 0 ? executionPayload.transactions : [], demands)
    } catch {
      return undefined
    }
  }

  #registrationFor(slot: number): bellatrix.SignedValidatorRegistrationV1 | undefined {
    return this.#registrations.get(this.#beacon.pubkeyOf(slot))
  }

  #duties(): object[] {
    const first = this.#beacon.next?.slot ?? 0
    return Array.from({ length: DUTY_SLOTS }, (_, at) => first + at).flatMap((slot) => {
      const entry = this.#registrationFor(slot)
      const index = this.#beacon.validators.indexOf(this.#beacon.proposerOf(slot))
      return entry ? { slot: String(slot), validator_index: String(index), entry: Registration.toJson(entry) } : []
    })
  }

  async #register(request: IncomingMessage): Promise<Answer> {
    const body = await buffer(request)
    const rows = Array.from({ length: body.length / 180 }, (_, at) => body.subarray(at * 180, (at + 1) * 180))
    const list: bellatrix.SignedValidatorRegistrationV1[] =
      encodingOf(request.headers['content-type']) === 'ssz'
        ? rows.map((row) => Registration.deserialize(row))
        : JSON.parse(String(body)).map((each: unknown) => Registration.fromJson(each))
    for (const signed of list) {
      const root = signingRoot(ssz.bellatrix.ValidatorRegistrationV1.hashTreeRoot(signed.message), this.#domain)
      if (!isSigned(root, signed.message.pubkey, signed.signature))
        throw new Error("A registration's signature does not hold.")
      this.#registrations.set(toHex(signed.message.pubkey), signed)
    }
    return { status: 200 }
  }

  async #take(submission: Submission, proofs: Proofs | undefined, cancels: boolean): Promise<Answer> {
    const arrival = ++this.#arrivals
    const { next: slot, fork } = this.#beacon
    const registration = slot && this.#registrationFor(slot.slot)?.message
    if (!slot || !registration) throw new Error('The next proposer is not registered.')
    const block = await refusing('The block is refused', async () => {
      const root = headerOf(submission.executionPayload).transactionsRoot
      const problem = findProofProblem(root, this.#constraints.demandsOf(Number(submission.message.slot)), proofs)
      if (problem) throw new Error(problem)
      return checkSubmission(submission, { chain: this.#chain, fork, domain: this.#domain, slot, registration })
    })
    const { builderPubkey, value } = traceOf(submission)
    const former = this.#bids.get(builderPubkey)
    const stands =
      former &&
      this.#isOpen(former) &&
      (cancels ? former.arrival > arrival : former.submission.message.value >= value && this.#proofsOf(former))
    if (!stands) this.#bids.set(builderPubkey, { submission, block, arrival })
    return { status: 200 }
  }

  #header(request: IncomingMessage, slot: number, parentHash: string | undefined, withProofs: boolean): Answer {
    const { fork, next } = this.#beacon
    const { best } = this
    if (!best || slot !== next?.slot || parentHash !== next.parent.hash) return { status: 204 }
    for (const bid of this.#served) if (!this.#isOpen(bid)) this.#served.delete(bid)
    this.#served.add(best)
    const { executionPayload, blobsBundle, executionRequests, message: trace } = best.submission
    const message = {
      header: headerOf(executionPayload),
      blobKzgCommitments: blobsBundle.commitments,
      executionRequests,
      value: trace.value,
      pubkey: this.#key.toPublicKey().toBytes(),
    }
    const signature = this.#key.sign(signingRoot(fork.bid.hashTreeRoot(message), this.#domain)).toBytes()
    if (!withProofs) return this.#versioned(request, fork.signedBid, { message, signature })
    const proofs = proofsJson(this.#proofsOf(best) as Proofs)
    return json({ version: fork.name, data: { ...Object(fork.signedBid.toJson({ message, signature })), proofs } })
  }

  async #reveal(request: IncomingMessage, isVersion2: boolean): Promise<Answer> {
    const { fork } = this.#beacon
    const { message, signature } = await decode(request, fork.signedBlindedBlock)
    const bid = [...this.#served].find(
      ({ block }) => block.hash === toHex(message.body.executionPayloadHeader.blockHash),
    )
    if (!bid || Number(bid.submission.message.slot) !== message.slot)
      throw new Error('There is no payload for this block.')
    const root = this.#beacon.signingRootOf(fork.blindedBlock.hashTreeRoot(message))
    if (!isSigned(root, bid.submission.message.proposerPubkey, signature))
      throw new Error("The signature is not the proposer's.")
    this.onRevealed(bid)
    return isVersion2 ? { status: 202 } : this.#versioned(request, fork.payloadAndBlobs, bid.submission)
  }

  #versioned<Value>({ headers }: IncomingMessage, type: Type<Value>, value: Value): Answer {
    const encoding = acceptedEncoding(headers.accept) ?? 'json'
    return { status: 200, type: MEDIA_TYPES[encoding], body: encode(type, value, encoding, this.#beacon.fork.name) }
  }
}

async function bodyOf(request: IncomingMessage): Promise<Buffer> {
  const sent = await buffer(request)
  return request.headers['content-encoding'] === 'gzip' ? gunzipSync(sent, { maxOutputLength: MAX_BODY_BYTES }) : sent
}

async function decode<Value>(request: IncomingMessage, type: Type<Value>): Promise<Value> {
  const body = await bodyOf(request)
  return encodingOf(request.headers['content-type']) === 'ssz'
    ? type.deserialize(body)
    : fromJson(type, JSON.parse(String(body)))
}
