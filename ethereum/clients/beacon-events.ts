// A beacon node's `payload_attributes` events.

import type { ClientRequest } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { type capella, ssz } from '@lodestar/types'
import type { Hex, Log } from 'redoubt/module'
import * as z from 'zod'
import { reasonOf } from '../../base/coded-error.js'
import { hexOf } from '../../base/hex-schema.js'
import { readEvents } from './http/event-stream.js'
import { type JsonClient, routeUnder } from './http/json-client.js'

const RECONNECT_MS = 500
const MAX_EVENT_BYTES = 2 ** 20

export type SlotAttributes = {
  readonly slot: number
  readonly parentHash: Hex
  readonly timestamp: number | undefined
  readonly prevRandao: Hex
  readonly withdrawals: capella.Withdrawals
  readonly parentBeaconBlockRoot: Hex | undefined
}

const whole = z.coerce.number().int().nonnegative()

// `suggested_fee_recipient` is not read: some nodes send 32 zero bytes, and a builder pays the registered one.
const eventSchema = z.object({
  proposal_slot: whole,
  parent_block_hash: hexOf(32),
  payload_attributes: z.object({
    timestamp: whole.optional(),
    prev_randao: hexOf(32),
    withdrawals: z.array(z.unknown()),
    parent_beacon_block_root: hexOf(32).optional(),
  }),
})

function parseEvent(json: string): SlotAttributes {
  const { proposal_slot, parent_block_hash, payload_attributes: given } = eventSchema.parse(JSON.parse(json).data)
  return {
    slot: proposal_slot,
    parentHash: parent_block_hash,
    timestamp: given.timestamp,
    prevRandao: given.prev_randao,
    withdrawals: ssz.capella.Withdrawals.fromJson(given.withdrawals),
    parentBeaconBlockRoot: given.parent_beacon_block_root,
  }
}

/** Follows the events until `close`, and opens the stream again whenever it breaks. */
export function followAttributes(
  base: string,
  client: JsonClient,
  log: Log,
  take: (event: SlotAttributes) => void,
): { close(): void } {
  const url = routeUnder(base, '/eth/v1/events?topics=payload_attributes')
  const exchange = { path: url.pathname + url.search, headers: { accept: 'text/event-stream' }, deadline: Infinity }
  let stream: ClientRequest | undefined
  let isClosed = false
  const onData = (json: string): void => {
    try {
      take(parseEvent(json))
    } catch (error) {
      log.warn(`An event of the beacon node cannot be read: ${reasonOf(error)}`)
    }
  }
  const follow = async (): Promise<void> => {
    for (let complaint: string | undefined; !isClosed; await sleep(RECONNECT_MS)) {
      stream = client.upstream(url).open({ method: 'GET', ...exchange })
      const problem = await readEvents(stream, MAX_EVENT_BYTES, onData).then(() => undefined, reasonOf)
      if (problem && problem !== complaint && !isClosed) log.warn(`The beacon node's events are not coming: ${problem}`)
      complaint = problem
    }
  }
  void follow()
  return {
    close() {
      isClosed = true
      stream?.destroy()
    },
  }
}
