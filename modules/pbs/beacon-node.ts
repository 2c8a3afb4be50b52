// What a beacon node knows that a bid must agree with, and whether a block was published.
import { once } from 'node:events'
import type { ClientRequest, IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { ssz } from '@lodestar/types'
import { LRUCache } from 'lru-cache'
import type { Hex, Log } from 'redoubt/module'
import { hexOf, toHex } from '../ethereum/hex.js'
import type { JsonClient } from '../ethereum/http/json-client.js'
import { LIMITS } from './limits.js'
import { reasonOf } from './relays/relay.js'

const REMEMBERED_EVENTS = 64
const RECONNECT_MS = 1000
/** A node that proposes nothing may send nothing, and a dead connection looks the same. */
const SILENCE_MS = 120_000
const QUERY_MS = 3000

export type Attributes = { readonly prevRandao: Hex; readonly withdrawalsRoot: Hex }

const root = hexOf(32)

function attributesOf(randao: unknown, withdrawals: unknown): Attributes {
  const { Withdrawals } = ssz.capella
  const withdrawalsRoot = toHex(Withdrawals.hashTreeRoot(Withdrawals.fromJson(withdrawals)))
  return { prevRandao: root.parse(randao), withdrawalsRoot }
}

export class BeaconNode {
  readonly #url: string
  readonly #client: JsonClient
  readonly #log: Log
  /** By slot and parent hash, so that a reorganisation cannot make a good bid look wrong. */
  readonly #announced = new LRUCache<string, Attributes>({ max: REMEMBERED_EVENTS })
  #stream: ClientRequest | undefined
  #state: 'new' | 'following' | 'closed' = 'new'

  constructor(url: string, client: JsonClient, log: Log) {
    this.#url = url
    this.#client = client
    this.#log = log
  }

  /** From the node's event if it sent one, and otherwise from its head, if that is the parent. */
  async attributes(slot: number, parentHash: Hex): Promise<Attributes> {
    const announced = this.#announced.get(`${slot}/${parentHash}`)
    if (announced) return announced
    const { message } = Object(await this.#data('/eth/v1/beacon/blinded_blocks/head'))
    const head = root.parse(message?.body?.execution_payload_header?.block_hash)
    if (head !== parentHash) throw new Error(`its head has the payload ${head}, which is not the parent`)
    const state = root.parse(message.state_root)
    const [mix, withdrawals] = await Promise.all([
      this.#data(`/eth/v1/beacon/states/${state}/randao`),
      this.#data(`/eth/v1/builder/states/${state}/expected_withdrawals?proposal_slot=${slot}`),
    ])
    return attributesOf(Object(mix).randao, withdrawals)
  }

  /** Throws if the node cannot tell. */
  async hasBlock(blockRoot: Hex): Promise<boolean> {
    const address = this.#address(`/eth/v1/beacon/headers/${blockRoot}`)
    const { status } = await this.#client.send(address, { timeoutMs: QUERY_MS })
    if (status === 200) return true
    if (status !== 404) throw new Error(`it answered ${status}`)
    const { is_syncing, el_offline } = Object(await this.#data('/eth/v1/node/syncing'))
    if (is_syncing !== false || el_offline) throw new Error('it is not in sync')
    return false
  }

  /** Follows the node's `payload_attributes` events until `close`. */
  async follow(): Promise<void> {
    if (this.#state !== 'new') return
    this.#state = 'following'
    let complaint: string | undefined
    while (this.#state === 'following') {
      const problem = await this.#readEvents().then(() => undefined, reasonOf)
      if (problem && problem !== complaint && this.#state === 'following') {
        this.#log.warn(`The beacon node's events are not coming: ${problem}`)
      }
      complaint = problem
      await sleep(RECONNECT_MS)
    }
  }

  close(): void {
    this.#state = 'closed'
    this.#stream?.destroy()
  }

  async #readEvents(): Promise<void> {
    const url = this.#address('/eth/v1/events?topics=payload_attributes')
    const headers = { accept: 'text/event-stream' }
    const exchange = { method: 'GET', path: url.pathname + url.search, headers, deadline: Infinity } as const
    const stream = this.#client.upstream(url).open(exchange)
    this.#stream = stream.on('error', () => {})
    const silence = setTimeout(() => stream.destroy(), SILENCE_MS)
    try {
      const [response] = (await once(stream, 'response')) as [IncomingMessage]
      if (response.statusCode !== 200) throw new Error(`it answered ${response.statusCode}`)
      let partial = ''
      // A stream that breaks is opened again, and is no cause for a warning unless that fails.
      response.setEncoding('utf8').on('error', () => {})
      response.on('data', (text: string) => {
        silence.refresh()
        const lines = (partial + text).split('\n')
        partial = lines.pop() ?? ''
        if (partial.length > LIMITS.eventBytes) stream.destroy()
        for (const line of lines) if (line.startsWith('data:')) this.#take(line.slice('data:'.length))
      })
      await new Promise((resolve) => response.once('close', resolve))
    } finally {
      clearTimeout(silence)
      stream.destroy()
    }
  }

  #take(json: string): void {
    try {
      const { proposal_slot, parent_block_hash, payload_attributes: given } = JSON.parse(json).data
      const attributes = attributesOf(given.prev_randao, given.withdrawals)
      this.#announced.set(`${proposal_slot}/${root.parse(parent_block_hash)}`, attributes)
    } catch (error) {
      this.#log.warn(`An event of the beacon node cannot be read: ${reasonOf(error)}`)
    }
  }

  async #data(route: string): Promise<unknown> {
    return Object(await this.#client.request(this.#address(route), { timeoutMs: QUERY_MS })).data
  }

  /** Providers put their tokens in the path or in the query, so both are kept. */
  #address(route: string): URL {
    const url = new URL(this.#url)
    const [path, query] = route.split('?')
    url.pathname = url.pathname.replace(/\/+$/, '') + path
    url.search = [url.search.slice(1), query].filter(Boolean).join('&')
    return url
  }
}
