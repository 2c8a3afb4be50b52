// A beacon node, and relays of particular kinds, for the tests of PBS.

import { ssz } from '@lodestar/types'
import { WebSocketServer } from 'ws'
import { makeBid, makeBlock, seededBytes } from './builder-messages.js'
import { httpServer, offering, sendJson, startRelay } from './relays.js'

export const prevRandao = seededBytes(32)
const withdrawals = [{ index: 5, validatorIndex: 10, address: seededBytes(20), amount: 15_640n }]
export const withdrawalsJson = ssz.capella.Withdrawals.toJson(withdrawals)

/** Answers from `routes`, under a provider's token, and keeps the event streams. */
export async function beaconNode(routes = {}) {
  const streams = []
  const { url } = await httpServer((request, response) => {
    const route = request.url.replace('/token', '')
    if (route === '/eth/v1/events?topics=payload_attributes') return streams.push(response) && response.flushHeaders()
    return route in routes ? sendJson(response, { data: routes[route] }) : sendJson(response, { code: 404 }, 404)
  })
  return { url: `${url}/token/`, streams, routes }
}

/** Two relays that disagree with that node, and one that agrees. Each is named for what becomes of its bid. */
export async function threeRelays() {
  return {
    'prev-randao': await offering(9n, { prevRandao: seededBytes(32), withdrawals }),
    'withdrawals-root': await offering(8n, { prevRandao, withdrawals: [] }),
    won: await offering(1n, { prevRandao, withdrawals }),
  }
}

export const asNamed = (relays) => Object.fromEntries(Object.keys(relays).map((id) => [id, id]))

const block = makeBlock()
export const STREAM = { get_header: 'stream', headers: { 'X-Api-Key': 'key' } }

/** A relay with a bid stream. `onStream` gets each stream, and a function that makes a bid's frame. */
export async function streaming(onStream) {
  const relay = await startRelay()
  const frame = (value, { signer, fork = 6 } = {}) =>
    Buffer.concat([Buffer.of(1, fork), ssz.fulu.SignedBuilderBid.serialize(makeBid(block, relay.key, value, signer))])
  new WebSocketServer({ server: relay.server }).on('connection', (stream, request) =>
    onStream(
      stream.on('error', () => {}),
      frame,
      request,
    ),
  )
  return relay
}
