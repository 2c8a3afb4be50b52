// What a beacon node knows that a bid must agree with, and whether a block was published.
import { type capella, ssz } from '@lodestar/types'
import { LRUCache } from 'lru-cache'
import { BeaconClient, type HttpClient, hexSchema, urlUnder } from 'redoubt/ethereum'
import type { Hex, Log } from 'redoubt/module'
import { fieldOf, toHex } from 'redoubt/module'
import * as z from 'zod'

const REMEMBERED_EVENTS = 64
const QUERY_MS = 3000

export type Attributes = { readonly prevRandao: Hex; readonly withdrawalsRoot: Hex }

const root = hexSchema(32)
const headSchema = z.object({
  message: z.object({ state_root: root, body: z.object({ execution_payload_header: z.object({ block_hash: root }) }) }),
})

function attributesOf(randao: unknown, withdrawals: capella.Withdrawals): Attributes {
  const withdrawalsRoot = toHex(ssz.capella.Withdrawals.hashTreeRoot(withdrawals))
  return { prevRandao: root.parse(randao), withdrawalsRoot }
}

export class BeaconNode {
  readonly #url: string
  readonly #client: HttpClient
  readonly #log: Log
  /** By slot and parent hash, so that a reorganisation cannot make a good bid look wrong. */
  readonly #announced = new LRUCache<string, Attributes>({ max: REMEMBERED_EVENTS })
  #events: { close(): void } | undefined

  constructor(url: string, client: HttpClient, log: Log) {
    this.#url = url
    this.#client = client
    this.#log = log
  }

  /** From the node's event if it sent one, and otherwise from its head, if that is the parent. */
  async attributes(slot: number, parentHash: Hex): Promise<Attributes> {
    const announced = this.#announced.get(`${slot}/${parentHash}`)
    if (announced) return announced
    const { message } = headSchema.parse(await this.#data('/eth/v1/beacon/blinded_blocks/head'))
    const head = message.body.execution_payload_header.block_hash
    if (head !== parentHash) throw new Error(`its head has the payload ${head}, which is not the parent`)
    const state = message.state_root
    const [mix, withdrawals] = await Promise.all([
      this.#data(`/eth/v1/beacon/states/${state}/randao`),
      this.#data(`/eth/v1/builder/states/${state}/expected_withdrawals?proposal_slot=${slot}`),
    ])
    return attributesOf(fieldOf(mix, 'randao'), ssz.capella.Withdrawals.fromJson(withdrawals))
  }

  /** Throws if the node cannot tell. */
  async hasBlock(blockRoot: Hex): Promise<boolean> {
    const address = urlUnder(this.#url, `/eth/v1/beacon/headers/${blockRoot}`)
    const { status } = await this.#client.send(address, { timeoutMs: QUERY_MS })
    if (status === 200) return true
    if (status !== 404) throw new Error(`it answered ${status}`)
    const sync = await this.#data('/eth/v1/node/syncing')
    if (fieldOf(sync, 'is_syncing') !== false || fieldOf(sync, 'el_offline')) throw new Error('it is not in sync')
    return false
  }

  /** Follows the node's events until `close`. */
  follow(): void {
    this.#events ??= new BeaconClient(this.#url, this.#client).followAttributes(
      this.#log,
      ({ slot, parentHash, prevRandao, withdrawals }) => {
        this.#announced.set(`${slot}/${parentHash}`, attributesOf(prevRandao, withdrawals))
      },
    )
  }

  close(): void {
    this.#events?.close()
  }

  async #data(route: string): Promise<unknown> {
    return fieldOf(await this.#client.request(urlUnder(this.#url, route), { timeoutMs: QUERY_MS }), 'data')
  }
}
