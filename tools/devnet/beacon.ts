// The devnet's consensus, as far as builders and sidecars see it: slots, their attributes, and the blocks' roots.

import { hash } from 'node:crypto'
import type { Server } from 'node:http'
import { SecretKey } from '@chainsafe/blst'
import { type capella, ssz } from '@lodestar/types'
import { type Hex, HttpError, type HttpReply, type HttpRoute, httpServer, jsonReply } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { type BuilderFork, builderForksAt } from '../../ethereum/consensus/builder-types.js'
import { type EngineAttributes, toEngineWithdrawal } from '../../ethereum/consensus/payloads.js'
import { signingRoot } from '../../ethereum/consensus/signing.js'
import { slotStartTime } from '../../ethereum/consensus/slot-clock.js'
import { type PartialChain, SLOTS_PER_EPOCH } from '../../ethereum/forks/chains.js'
import { toQuantity, ZERO_HASH } from '../../ethereum/hex.js'
import { ROLES } from './accounts.js'
import type { ChainBlock } from './chain-block.js'
import { EventStream } from './event-stream.js'

const VALIDATORS = 4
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
  readonly network: PartialChain
  readonly fork: BuilderFork
  readonly validators: readonly SecretKey[] = Array.from({ length: VALIDATORS }, (_, at) =>
    SecretKey.fromKeygen(hash('sha256', `redoubt/devnet/validator/${at}`, 'buffer')),
  )
  readonly #pubkeys = this.validators.map((key) => key.toPublicKey().toHex() as Hex)
  /** Until the enclave has its keys there are no duties, so that nobody asks the relay about 64 slots in vain. */
  hasValidators = false
  /** The slot that is open for bids. */
  next: Slot | undefined
  /** By the hash of its payload, each beacon block's root. */
  readonly #roots = new Map<Hex, Hex>()
  readonly #published = new Set<string>()
  readonly #streams = new Set<EventStream>()

  constructor(network: PartialChain) {
    this.network = network
    this.fork = builderForksAt(network, 0)[0]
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
      timestamp: toQuantity(slotStartTime(this.network, slot) as number),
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

  createServer(onFailure: (error: unknown) => void): Server {
    const found = (data: unknown): HttpReply => {
      if (!data) throw new HttpError(404, 'Not found')
      return jsonReply({ data })
    }
    const routes: Record<string, HttpRoute> = {
      'GET /eth/v1/node/syncing': () => found({ is_syncing: false }),
      'GET /eth/v1/beacon/headers/:root': ({ params: { root = '' } }) =>
        found(this.#published.has(root) && { root, canonical: true }),
      'GET /eth/v1/validator/duties/proposer/:epoch': ({ params: { epoch = '' } }) =>
        found(/^\d{1,12}$/.test(epoch) && this.#duties(Number(epoch))),
      'GET /eth/v1/events': () => {
        const stream: EventStream = new EventStream(() => this.#streams.delete(stream))
        this.#streams.add(stream)
        this.#send(stream)
        return stream.reply
      },
    }
    return httpServer({ routes, onFailure })
  }

  #duties(epoch: number): object[] {
    if (!this.hasValidators) return []
    return Array.from({ length: SLOTS_PER_EPOCH }, (_, at) => epoch * SLOTS_PER_EPOCH + at).map((slot) => ({
      pubkey: this.pubkeyOf(slot),
      validator_index: String(slot % VALIDATORS),
      slot: String(slot),
    }))
  }

  #send(stream: EventStream): void {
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
    stream.send('payload_attributes', JSON.stringify({ version: this.fork.name, data }))
  }
}
