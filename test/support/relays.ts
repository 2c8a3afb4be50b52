// Relays on loopback, and a client of the PBS module in front of them.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { ssz } from '@lodestar/types'
import { onTestFinished } from 'vitest'
import { CHAIN, makeBid, makeBlock, newKey, PARENT_HASH, PROPOSER, SLOTS } from './builder-messages.js'
import { eventually } from './waiting.js'

export const SSZ = 'application/octet-stream'
export const JSON_TYPE = 'application/json'

/** An HTTP server that closes with the test. `handle` gets each request with its body. */
export async function httpServer(handle, create = createServer) {
  const server = create(async (request, response) => {
    const body = await buffer(request).catch(() => undefined)
    if (body) await handle(Object.assign(request, { body }), response)
  }).listen(0, '127.0.0.1')
  onTestFinished(() => void server.close().closeAllConnections())
  await once(server, 'listening')
  return { server, host: `127.0.0.1:${server.address().port}`, url: `http://127.0.0.1:${server.address().port}` }
}

export const sendJson = (response, value, status = 200) =>
  response.writeHead(status, { 'content-type': JSON_TYPE }).end(JSON.stringify(value))

export function sendVersioned(response, type, value, fork, asSsz) {
  response.setHeader('eth-consensus-version', fork)
  if (!asSsz) return sendJson(response, { version: fork, data: type.toJson(value) })
  return response.writeHead(200, { 'content-type': SSZ }).end(type.serialize(value))
}

const routeOf = ({ url }) => /\/builder\/(status|validators|header|blinded_blocks)/.exec(url)?.[1]

/**
 * An honest relay, which bids what `offer` last gave it and reveals that block. A test replaces a route in `on`, and
 * finds what each was sent in `seen`.
 */
export async function startRelay({ speaksSsz = true, key = newKey(), create, ...on } = {}) {
  const seen = { status: [], validators: [], header: [], blinded_blocks: [] }
  const wantsSsz = ({ headers }) => speaksSsz && headers.accept?.startsWith(SSZ)
  const honest = {
    status: (_, response) => response.end(),
    validators: (_, response) => response.end(),
    header(request, response) {
      if (!relay.bid) return response.writeHead(204).end()
      sendVersioned(response, ssz[relay.block.fork].SignedBuilderBid, relay.bid, relay.block.fork, wantsSsz(request))
    },
    blinded_blocks(request, response) {
      if (!relay.block) return sendJson(response, { code: 400, message: 'no execution payload for this request' }, 400)
      if (request.url.startsWith('/eth/v2')) return response.writeHead(202).end()
      const { fork, revealed } = relay.block
      sendVersioned(response, ssz[fork].ExecutionPayloadAndBlobsBundle, revealed, fork, wantsSsz(request))
    },
  }
  const { server, host } = await httpServer((request, response) => {
    const route = routeOf(request)
    seen[route].push(request)
    if (!speaksSsz && request.headers['content-type'] === SSZ) return sendJson(response, { message: 'bad JSON' }, 400)
    return (on[route] ?? honest[route])(request, response, relay)
  }, create)
  const pubkey = key.toPublicKey().toHex()
  const relay = {
    key,
    pubkey,
    server,
    host,
    on,
    honest,
    seen,
    url: `http://${pubkey}@${host}`,
    offer: (block, value, signer) => Object.assign(relay, { block, bid: makeBid(block, key, value, signer) }),
  }
  return relay
}

/** A relay that bids `value` for a block of the usual slot. `changes` go into that block's payload. */
export const offering = async (value, changes, options) =>
  (await startRelay(options)).offer(makeBlock(SLOTS.fulu, changes), value)

/** A route that fails with this status. */
export const refuse = (status) => (_, response) => sendJson(response, { code: status, message: 'no' }, status)

/** What a beacon node and an operator do with the module at `url`. */
export function pbsClient(url) {
  const get = async (path) => (await fetch(url + path)).json()
  const client = {
    url,
    header: (slot = SLOTS.fulu, { proposer = PROPOSER, parentHash = PARENT_HASH, ...headers } = {}) =>
      fetch(`${url}/eth/v1/builder/header/${slot}/${parentHash}/${proposer}`, { headers }),
    /** The winning value, or undefined. */
    async best(...request) {
      const response = await client.header(...request)
      if (response.status === 204) return undefined
      if (response.status !== 200) throw new Error(await response.text())
      return BigInt((await response.json()).data.message.value)
    },
    submit({ fork, blinded }, { version = 1, type = JSON_TYPE, ...headers } = {}) {
      const Block = ssz[fork].SignedBlindedBeaconBlock
      return fetch(`${url}/eth/v${version}/builder/blinded_blocks`, {
        method: 'POST',
        headers: { 'content-type': type, 'eth-consensus-version': fork, ...headers },
        body: type === SSZ ? Block.serialize(blinded) : JSON.stringify(Block.toJson(blinded)),
      })
    },
    register: (body, type = JSON_TYPE) =>
      fetch(`${url}/eth/v1/builder/validators`, { method: 'POST', headers: { 'content-type': type }, body }),
    record: (slot = SLOTS.fulu) => get(`/redoubt/v1/slots/${slot}`),
    relays: () => get('/redoubt/v1/relays'),
    benched: async () => (await client.relays()).filter(({ benchedUntil }) => benchedUntil).map(({ id }) => id),
    /** By relay, what became of its last bid in the slot's last auction. */
    outcomes: (slot) =>
      eventually(async () => {
        const { bids } = (await client.record(slot)).auctions.at(-1)
        return Object.fromEntries(bids.map(({ relay, outcome }) => [relay, outcome]))
      }),
  }
  return client
}

/** A module's entry. `relays` are by ID: each a relay, or `[relay, further settings]`. */
export function pbsEntry(relays, settings = {}) {
  const entries = Object.entries(relays).map(([id, given]) => {
    const [{ url }, more] = [given].flat()
    return { id, url, ...more }
  })
  // A long timeout, so that only the tests that are about the deadline meet it.
  const config = { chain: CHAIN, listen: '127.0.0.1:0', relays: entries, timeout_get_header_ms: 20_000, ...settings }
  return { use: 'pbs', config }
}
