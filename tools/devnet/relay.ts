// The devnet's relay: the Builder API for proposers, and the relay API for builders.

import { randomBytes } from 'node:crypto'
import type { Server } from 'node:http'
import { gunzipSync } from 'node:zlib'
import { SecretKey } from '@chainsafe/blst'
import type { Type } from '@chainsafe/ssz'
import { type bellatrix, ssz } from '@lodestar/types'
import { fieldOf, type Hex, HttpError, type HttpReply, type HttpRequest, httpServer, reasonOf } from 'redoubt/module'
import * as z from 'zod'
import { toHex } from '../../base/bytes.js'
import { bidTraceOf, payloadHeaderOf, type Submission } from '../../ethereum/consensus/builder-types.js'
import { apiEncoding } from '../../ethereum/consensus/encodings.js'
import { signingDomain, signingRoot } from '../../ethereum/consensus/signing.js'
import { CONSTRAINTS_ROUTES } from '../../ethereum/fabric/constraints-api.js'
import {
  type ConstraintProofs,
  constraintProofsJson,
  constraintProofsSchema,
  readAs,
} from '../../ethereum/fabric/messages.js'
import { constraintProofProblem, proveConstraints } from '../../ethereum/fabric/proofs.js'
import type { Beacon } from './beacon.js'
import type { Chain } from './chain.js'
import type { ChainBlock } from './chain-block.js'
import { ConstraintsRelay } from './constraints-api.js'
import { json, type Routes, refusing, slotIn } from './relay-routes.js'
import { checkSubmission, isSigned } from './submission-checks.js'

const DUTY_SLOTS = 64
const MAX_BODY_BYTES = 64 * 2 ** 20
const REGISTRATION_BYTES = 180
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
    this.#domain = signingDomain(beacon.network, 'builder')
  }

  /** For the open slot. */
  get best(): RelayBid | undefined {
    const open = [...this.#bids.values()].filter((bid) => this.#isOpen(bid) && this.#proofsOf(bid))
    return open.sort((a, b) => Number(b.submission.message.value - a.submission.message.value))[0]
  }

  get delegatedSlots(): number {
    return this.#constraints.delegatedSlots
  }

  createServer(onFailure: (error: unknown) => void): Server {
    const routes: Routes = {
      'GET /eth/v1/builder/status': () => ({}),
      'GET /eth/v1/builder/header/:slot/:parent/:pubkey': (request) => this.#header(request, false),
      [`GET ${CONSTRAINTS_ROUTES.header}/:slot/:parent/:pubkey`]: (request) => this.#header(request, true),
      'POST /eth/v1/builder/validators': refusing((request) => this.#register(request)),
      'POST /eth/v1/builder/blinded_blocks': refusing((request) => this.#reveal(request, false)),
      'POST /eth/v2/builder/blinded_blocks': refusing((request) => this.#reveal(request, true)),
      'GET /relay/v1/builder/validators': () => json(this.#duties()),
      'POST /relay/v1/builder/blocks': refusing((request) => this.#submit(request)),
      [`POST ${CONSTRAINTS_ROUTES.blocks}`]: refusing((request) => this.#submitWithProofs(request)),
      ...this.#constraints.routes,
    }
    const headers = { 'eth-consensus-version': this.#beacon.fork.name }
    return httpServer({ routes, headers, limits: { bodyBytes: MAX_BODY_BYTES }, onFailure })
  }

  #isOpen({ submission, block }: RelayBid): boolean {
    return Number(submission.message.slot) === this.#beacon.next?.slot && block.parent === this.#beacon.next.parent
  }

  /** Undefined unless it keeps the constraints as they are now. Those that came after it, the relay proves by itself. */
  #proofsOf({ submission: { message, executionPayload } }: RelayBid): ConstraintProofs | undefined {
    const demands = this.#constraints.demandsOf(Number(message.slot))
    try {
      return proveConstraints(demands.flat().length > 0 ? executionPayload.transactions : [], demands)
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

  async #register(request: HttpRequest): Promise<HttpReply> {
    const body = await request.body()
    const list = isSsz(request)
      ? rowsOf(body, REGISTRATION_BYTES).map((row) => Registration.deserialize(row))
      : z
          .array(z.unknown())
          .parse(JSON.parse(String(body)))
          .map((each) => Registration.fromJson(each))
    for (const signed of list) {
      const root = signingRoot(ssz.bellatrix.ValidatorRegistrationV1.hashTreeRoot(signed.message), this.#domain)
      if (!isSigned(root, signed.message.pubkey, signed.signature))
        throw new Error("A registration's signature does not hold.")
      this.#registrations.set(toHex(signed.message.pubkey), signed)
    }
    return {}
  }

  async #submit(request: HttpRequest): Promise<HttpReply> {
    return this.#take(await decode(request, this.#beacon.fork.submission), undefined, cancelsIn(request))
  }

  async #submitWithProofs(request: HttpRequest): Promise<HttpReply> {
    const given: unknown = JSON.parse(String(await bodyOf(request)))
    const proofs = readAs(constraintProofsSchema, fieldOf(given, 'proofs'))
    return this.#take(apiEncoding.fromJson(this.#beacon.fork.submission, given), proofs, cancelsIn(request))
  }

  async #take(submission: Submission, proofs: ConstraintProofs | undefined, cancels: boolean): Promise<HttpReply> {
    const arrival = ++this.#arrivals
    const { next: slot, fork } = this.#beacon
    const registration = slot && this.#registrationFor(slot.slot)?.message
    if (!slot || !registration) throw new Error('The next proposer is not registered.')
    let block: ChainBlock
    try {
      const root = payloadHeaderOf(submission.executionPayload).transactionsRoot
      const problem = constraintProofProblem(root, this.#constraints.demandsOf(Number(submission.message.slot)), proofs)
      if (problem) throw new Error(problem)
      block = await checkSubmission(submission, { chain: this.#chain, fork, domain: this.#domain, slot, registration })
    } catch (error) {
      throw new HttpError(400, `The block is refused: ${reasonOf(error)}`)
    }
    const { builderPubkey, value } = bidTraceOf(submission)
    const former = this.#bids.get(builderPubkey)
    const stands =
      former &&
      this.#isOpen(former) &&
      (cancels ? former.arrival > arrival : former.submission.message.value >= value && this.#proofsOf(former))
    if (!stands) this.#bids.set(builderPubkey, { submission, block, arrival })
    return {}
  }

  #header(request: HttpRequest, withProofs: boolean): HttpReply {
    const slot = slotIn(request)
    const parentHash = request.params.parent?.toLowerCase()
    const { fork, next } = this.#beacon
    const { best } = this
    if (!best || slot !== next?.slot || parentHash !== next.parent.hash) return { status: 204 }
    for (const bid of this.#served) if (!this.#isOpen(bid)) this.#served.delete(bid)
    this.#served.add(best)
    const { executionPayload, blobsBundle, executionRequests, message: trace } = best.submission
    const message = {
      header: payloadHeaderOf(executionPayload),
      blobKzgCommitments: blobsBundle.commitments,
      executionRequests,
      value: trace.value,
      pubkey: this.#key.toPublicKey().toBytes(),
    }
    const signature = this.#key.sign(signingRoot(fork.bid.hashTreeRoot(message), this.#domain)).toBytes()
    if (!withProofs) return this.#versioned(request, fork.signedBid, { message, signature })
    const proofs = constraintProofsJson(this.#proofsOf(best) as ConstraintProofs)
    return json({ version: fork.name, data: { ...(fork.signedBid.toJson({ message, signature }) as object), proofs } })
  }

  async #reveal(request: HttpRequest, isVersion2: boolean): Promise<HttpReply> {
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

  #versioned<Value>({ headers }: HttpRequest, type: Type<Value>, value: Value): HttpReply {
    const encoding = apiEncoding.accepted(headers.accept) ?? 'json'
    return {
      headers: { 'content-type': apiEncoding.mediaTypes[encoding] },
      body: apiEncoding.encode(type, value, encoding, this.#beacon.fork.name),
    }
  }
}

const isSsz = ({ headers }: HttpRequest): boolean => apiEncoding.ofContentType(headers['content-type']) === 'ssz'

const cancelsIn = ({ query }: HttpRequest): boolean => ['1', 'true'].includes(query.get('cancellations') ?? '')

function rowsOf(bytes: Buffer, size: number): Buffer[] {
  return Array.from({ length: bytes.length / size }, (_, at) => bytes.subarray(at * size, (at + 1) * size))
}

async function bodyOf(request: HttpRequest): Promise<Buffer> {
  const sent = await request.body()
  return request.headers['content-encoding'] === 'gzip' ? gunzipSync(sent, { maxOutputLength: MAX_BODY_BYTES }) : sent
}

async function decode<Value>(request: HttpRequest, type: Type<Value>): Promise<Value> {
  const body = await bodyOf(request)
  return isSsz(request) ? type.deserialize(body) : apiEncoding.fromJson(type, JSON.parse(String(body)))
}
