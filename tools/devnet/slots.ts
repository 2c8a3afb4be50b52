// Moves the devnet from slot to slot.
import { EventEmitter, on } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { toHex } from '../../base/bytes.js'
import { slotStartTime } from '../../ethereum/consensus/slot-clock.js'
import type { Slot } from './beacon.js'
import { envelopeOf } from './chain.js'
import type { DevnetBlock, DevnetOptions } from './options.js'
import { type Proposal, Proposer, type ProposerParts } from './proposer.js'

type Parts = ProposerParts &
  Pick<DevnetOptions, 'onHead'> & { readonly signal: AbortSignal; onFailure(error: unknown): void }

export class Slots {
  readonly proposer: Proposer
  readonly #parts: Parts
  readonly #events = new EventEmitter()
  /** By number, for a reorganisation to go back to. */
  readonly #latest = new Map<number, DevnetBlock>()
  #slot = 0

  constructor(parts: Parts) {
    this.#parts = parts
    this.proposer = new Proposer(parts)
  }

  blocks(): AsyncIterable<DevnetBlock> {
    const { signal } = this.#parts
    const events = on(this.#events, 'block', { signal })
    return (async function* () {
      try {
        for await (const [block] of events) yield block
      } catch (error) {
        if (!signal.aborted) throw error
      }
    })()
  }

  /** A block of the mempool in the next slot, whatever the time and with no auction. */
  async mine(): Promise<void> {
    const slot = this.#parts.beacon.slotOn(this.#parts.chain.head, ++this.#slot)
    await this.#adopt(slot, await this.proposer.buildLocally(slot))
  }

  /** Announces the next slot that starts after `notBefore`, in Unix milliseconds. */
  open(notBefore = 0): void {
    const { beacon, chain } = this.#parts
    do this.#slot++
    while (this.#startOf(this.#slot) <= notBefore)
    beacon.announce(beacon.slotOn(chain.head, this.#slot))
  }

  async propose(sidecar: string): Promise<DevnetBlock> {
    const slot = this.#parts.beacon.next as Slot
    const taken = await this.proposer.takeBid(sidecar, slot).catch(this.#parts.onFailure)
    const block = await this.#adopt(slot, taken ?? (await this.proposer.buildLocally(slot)))
    this.open(Date.now())
    this.#events.emit('block', block)
    return block
  }

  async run(sidecar: string): Promise<void> {
    const { signal } = this.#parts
    while (await sleep(Math.max(0, this.#startOf(this.#slot) - Date.now()), true, { signal }).catch(() => false))
      await this.propose(sidecar)
  }

  async reorg(): Promise<void> {
    const { chain, onHead } = this.#parts
    const former = this.#latest.get(Number(chain.head.number) - 1)
    if (!former || !chain.head.parent) throw new Error('There is no block to go back to.')
    chain.adopt(chain.head.parent)
    await onHead?.(former)
    this.open()
  }

  #startOf(slot: number): number {
    return (slotStartTime(this.#parts.beacon.network, slot) as number) * 1000
  }

  async #adopt({ slot }: Slot, { block, root, value }: Proposal): Promise<DevnetBlock> {
    const { chain, beacon, mempool, onHead } = this.#parts
    chain.adopt(block)
    beacon.publish(block, root)
    await mempool.dropMined()
    const adopted = {
      number: Number(block.number),
      hash: block.hash,
      slot,
      value,
      envelope: envelopeOf(block),
      parentBeaconBlockRoot: toHex(block.block.header.parentBeaconBlockRoot as Uint8Array),
      blobHashes: block.transactions.flatMap(({ blobHashes = [] }) => blobHashes),
    }
    this.#latest.set(adopted.number, adopted).delete(adopted.number - 8)
    await onHead?.(adopted)
    return adopted
  }
}
