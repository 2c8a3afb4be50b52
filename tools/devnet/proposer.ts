// The devnet's validators. They use the Builder API as a beacon node does, and build a block themselves without a bid.
import { type IncomingMessage, request } from 'node:http'
import { ssz } from '@lodestar/types'
import type { Hex } from 'redoubt/module'
import { readBounded } from '../../base/bounded-read.js'
import { fromHex, toHex } from '../../base/bytes.js'
import { apiEncoding } from '../../ethereum/consensus/encodings.js'
import { signingDomain, signingRoot } from '../../ethereum/consensus/signing.js'
import { nextGasLimit } from '../../ethereum/execution/fees.js'
import { Executor } from '../../modules/builder/evm/executor.js'
import type { Beacon, Slot } from './beacon.js'
import type { Chain } from './chain.js'
import type { ChainBlock } from './chain-block.js'
import type { Mempool } from './mempool.js'
import type { Relay, RelayBid } from './relay.js'

const REQUEST_MS = 10_000
const MAX_REPLY_BYTES = 64 * 2 ** 20

export type ProposerParts = {
  readonly chain: Chain
  readonly mempool: Mempool
  readonly beacon: Beacon
  readonly relay: Relay
  readonly feeRecipient: Hex
  readonly gasLimit: bigint
}

/** `value` is the bid that the block won with. */
export type Proposal = { readonly block: ChainBlock; readonly root: Hex; readonly value: bigint | undefined }

export class Proposer {
  readonly #parts: ProposerParts
  readonly #executor: Promise<Executor>

  constructor(parts: ProposerParts) {
    this.#parts = parts
    this.#executor = Executor.create(parts.chain.id, parts.chain.fork)
  }

  async register(sidecar: string): Promise<void> {
    const { beacon, feeRecipient, gasLimit } = this.#parts
    const rows = beacon.validators.map((key) => {
      const terms = {
        feeRecipient: fromHex(feeRecipient),
        gasLimit: Number(gasLimit),
        timestamp: Math.floor(Date.now() / 1000),
      }
      const message = { ...terms, pubkey: key.toPublicKey().toBytes() }
      const root = signingRoot(
        ssz.bellatrix.ValidatorRegistrationV1.hashTreeRoot(message),
        signingDomain(beacon.network, 'builder'),
      )
      return ssz.bellatrix.SignedValidatorRegistrationV1.serialize({ message, signature: key.sign(root).toBytes() })
    })
    await this.#ask(`${sidecar}/eth/v1/builder/validators`, Buffer.concat(rows))
  }

  /** Undefined if there is no bid. */
  async takeBid(sidecar: string, { slot, parent, attributes }: Slot): Promise<Proposal | undefined> {
    const { beacon, relay } = this.#parts
    const { fork } = beacon
    const key = beacon.proposerOf(slot)
    const reply = await this.#ask(`${sidecar}/eth/v1/builder/header/${slot}/${parent.hash}/${beacon.pubkeyOf(slot)}`)
    if (reply.length === 0) return undefined
    const { header, value, pubkey: _, ...rest } = fork.signedBid.deserialize(reply).message
    const message = { ...fork.blindedBlock.defaultValue(), slot, parentRoot: fromHex(attributes.parentBeaconBlockRoot) }
    Object.assign(message.body, { ...rest, executionPayloadHeader: header })
    const root = fork.blindedBlock.hashTreeRoot(message)
    const signed = fork.signedBlindedBlock.serialize({
      message,
      signature: key.sign(beacon.signingRootOf(root)).toBytes(),
    })
    const published = new Promise<RelayBid>((resolve) => {
      relay.onRevealed = resolve
    })
    await this.#ask(`${sidecar}/eth/v${fork.name === 'electra' ? 1 : 2}/builder/blinded_blocks`, signed)
    return { block: (await published).block, root: toHex(root), value }
  }

  async buildLocally({ parent, attributes }: Slot): Promise<Proposal> {
    const { chain, mempool, feeRecipient } = this.#parts
    const gasLimit = nextGasLimit(parent.block.header.gasLimit, this.#parts.gasLimit)
    const transactions = (await mempool.select(await this.#executor, gasLimit)).map(({ transaction }) => transaction)
    const plan = { ...attributes, suggestedFeeRecipient: feeRecipient, gasLimit, extraData: '0x' } as const
    // The choice was made on the head's clock, so in the new block one of them may not hold.
    const block = await chain
      .execute(parent, { ...plan, transactions })
      .catch(() => chain.execute(parent, { ...plan, transactions: [] }))
    return { block, root: block.hash, value: undefined }
  }

  async #ask(url: string, body?: Uint8Array): Promise<Uint8Array> {
    const headers = {
      accept: apiEncoding.mediaTypes.ssz,
      'content-type': apiEncoding.mediaTypes.ssz,
      'eth-consensus-version': this.#parts.beacon.fork.name,
    }
    const sent = request(url, { method: body ? 'POST' : 'GET', headers, signal: AbortSignal.timeout(REQUEST_MS) })
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      sent.on('response', resolve).on('error', reject).end(body)
    })
    const reply = await readBounded(response, { maxBytes: MAX_REPLY_BYTES })
    if (Number(response.statusCode) >= 300) throw new Error(`The PBS module answered ${response.statusCode}: ${reply}`)
    return new Uint8Array(reply)
  }
}
