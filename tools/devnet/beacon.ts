// The devnet's consensus, as far as builders and sidecars see it: slots, their attributes, and the blocks' roots.

import { hash } from 'node:crypto'
import type { RequestListener, ServerResponse } from 'node:http'
import { SecretKey } from '@chainsafe/blst'
import { type capella, ssz } from '@lodestar/types'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { BUILDER_FORKS, type BuilderFork } from '../../ethereum/consensus/builder-types.js'
import { type EngineAttributes, toEngineWithdrawal } from '../../ethereum/consensus/payloads.js'
import { signingRoot } from '../../ethereum/consensus/signing.js'
import { slotTime } from '../../ethereum/consensus/slot-clock.js'
import type { Network } from '../../ethereum/forks/chains.js'
import { forksAt } from '../../ethereum/forks/schedule.js'
import { toQuantity, ZERO_HASH } from '../../ethereum/hex.js'
import { ROLES } from './accounts.js'
import type { ChainBlock } from './chain-block.js'

const VALIDATORS = 4
const EPOCH_SLOTS = 32
/** The devnet has no beacon state, so its blocks are signed under a domain of the proposer type and a made-up fork. */
const PROPOSER_DOMAIN = Buffer.concat([Buffer.alloc(4), hash('sha256', 'redoubt/devnet', 'buffer')], 32)
const WITHDRAWAL = { address: hash('sha256', 'redoubt/devnet/withdrawals', 'buffer').subarray(12), gwei: 1000n }

export type Slot = {
  readonly slot: number
  readonly parent: ChainBlock
  readonly withdrawals: capella.Withdrawals
  readonly attributes: EngineAttributes
}

export class Beacon {
  readonly network: Network
  readonly fork: BuilderFork
  readonly validators: readonly SecretKey[] = Array.from({ length: VALIDATORS }, (_, at) =>
    SecretKey.fromKeygen(hash('sha256', `redoubt/devnet/validator/${at}`, 'buffer')),
  )
  readonly #pubkeys = this.validators.map((key) => key.toPublicKey().toHex() as Hex)
  /** The slot that is open for bids. */
  next: Slot | undefined
  /** By the hash of its payload, each beacon block's root. */
  readonly #roots = new Map<Hex, Hex>()
  readonly #published = new Set<string>()
  readonly #streams = new Set<ServerResponse>()

  constructor(network: Network) {
    this.network = network
    this.fork = BUILDER_FORKS.get(forksAt(network, 0)[0] as string) as BuilderFork
  }

  proposerOf(slot: number): SecretKey {
    return this.validators[slot % VALIDATORS] as SecretKey
  }

  pubkeyOf(slot: number): Hex {
    return this.#pubkeys[slot % VALIDATORS] as Hex
  }

  signingRootOf(blockRoot: Uint8Array): Uint8Array {
    return signingRoot(blockRoot, PROPOSER_DOMAIN)
  }

  publish({ hash }: ChainBlock, root: Hex): void {
    this.#roots.set(hash, root)
    this.#published.add(root)
  }

  slotOn(parent: ChainBlock, slot: number): Slot {
    const withdrawals = [
      {
        index: Number(parent.number),
        validatorIndex: slot % VALIDATORS,
        address: WITHDRAWAL.address,
        amount: WITHDRAWAL.gwei,
      },
    ]
    const attributes = {
      timestamp: toQuantity(slotTime(this.network, slot) as number),
      prevRandao: toHex(hash('sha256', fromHex(parent.hash), 'buffer')),
      suggestedFeeRecipient: ROLES.proposer.address,
      parentBeaconBlockRoot: this.#roots.get(parent.hash) ?? ZERO_HASH,
      withdrawals: withdrawals.map(toEngineWithdrawal),
    }
    return { slot, parent, withdrawals, attributes }
  }

  /** Opens a slot, and tells whoever follows the events. */
  announce(next: Slot): void {
    this.next = next
    for (const stream of this.#streams) this.#send(stream)
  }

  readonly handle: RequestListener = ({ url = '' }, response) => {
    const root = /^\/eth\/v1\/beacon\/headers\/(0x[0-9a-f]{64})$/.exec(url)?.[1]
    const epoch = /^\/eth\/v1\/validator\/duties\/proposer\/(\d{1,12})$/.exec(url)?.[1]
    const data = epoch
      ? this.#duties(Number(epoch))
      : url === '/eth/v1/node/syncing'
        ? { is_syncing: false }
        : this.#published.has(root ?? '') && { root, canonical: true }
    if (!url.startsWith('/eth/v1/events')) {
      response.writeHead(data ? 200 : 404, { 'content-type': 'application/json' })
      return void response.end(JSON.stringify(data ? { data } : { code: 404, message: 'Not found' }))
    }
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders()
    this.#streams.add(response.once('close', () => this.#streams.delete(response)))
    this.#send(response)
  }

  #duties(epoch: number): object[] {
    return Array.from({ length: EPOCH_SLOTS }, (_, at) => epoch * EPOCH_SLOTS + at).map((slot) => ({
      pubkey: this.pubkeyOf(slot),
      validator_index: String(slot % VALIDATORS),
      slot: String(slot),
    }))
  }

  #send(stream: ServerResponse): void {
    if (!this.next) return
    const { slot, parent, attributes, withdrawals } = this.next
    const data = {
      proposal_slot: String(slot),
      proposer_index: String(slot % VALIDATORS),
      parent_block_hash: parent.hash,
      parent_block_number: String(parent.number),
      parent_block_root: attributes.parentBeaconBlockRoot,
      payload_attributes: {
        timestamp: String(BigInt(attributes.timestamp)),
        prev_randao: attributes.prevRandao,
        suggested_fee_recipient: attributes.suggestedFeeRecipient,
        parent_beacon_block_root: attributes.parentBeaconBlockRoot,
        withdrawals: ssz.capella.Withdrawals.toJson(withdrawals),
      },
    }
    stream.write(`event: payload_attributes\ndata: ${JSON.stringify({ version: this.fork.name, data })}\n\n`)
  }
}
