// A proposer asks for a bid once in days, so the first request is the one that counts. This runs the whole path at the
// start, between a second sidecar and a relay that exist only in memory, until the engine has compiled it.
import { randomBytes } from 'node:crypto'
import { createServer, type Server } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import { SecretKey } from '@chainsafe/blst'
import {
  type ApiEncoding,
  apiEncoding,
  type BuilderFork,
  builderForksAt,
  HttpClient,
  HttpUpstream,
  payloadHeaderOf,
  signingRoot,
} from 'redoubt/ethereum'
import type { Clock, Log, Metrics } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import { createApi } from './api/server.js'
import { LIMITS } from './limits.js'
import { createMetrics } from './metrics.js'
import { type Settings, settingsSchema } from './settings.js'
import { createLastingParts, createSidecar } from './sidecar.js'
import { WriteBehindStore } from './write-behind-store.js'

const AUCTIONS = 100
/** One auction in this many goes on to its block. */
const BLOCK_EVERY = 25
/** One in this many checks its bid's signature. That is a third of an auction's time, in native code that needs no warming. */
const SIGNATURE_EVERY = 7
const TIMEOUT_MS = 10_000

const nothing = (): void => {}
const silentLog: Log = { debug: nothing, info: nothing, warn: nothing, error: nothing }
const idleMetric = () => ({ inc: nothing, set: nothing, observe: nothing }) as never
const idleMetrics: Metrics = { counter: idleMetric, gauge: idleMetric, histogram: idleMetric }

/** Throws if a bid or a block does not get through, which would mean that the module cannot do its work. */
export async function warmUp(dialect: Settings['dialect'], clock: Clock): Promise<void> {
  const key = SecretKey.fromKeygen(randomBytes(32))
  const pubkey = key.toPublicKey().toHex()
  const sockets: Duplex[] = []
  const network = {
    connect: async (target: string) => connectTo(relays[target.startsWith('ssz') ? 'ssz' : 'json'], sockets),
  }
  const settings = settingsSchema.parse({
    chain: { genesis_fork_version: '0x00000000' },
    dialect,
    relays: ['ssz', 'json'].map((host) => ({ url: `http://${pubkey}@${host}` })),
    timeout_get_header_ms: TIMEOUT_MS,
  })
  const [fork] = builderForksAt(settings.chain, 0)
  const lasting = createLastingParts({
    network,
    clock,
    client: new HttpClient(network),
    log: silentLog,
    store: new WriteBehindStore(undefined, silentLog),
    metrics: createMetrics(idleMetrics, dialect),
  })
  const checking = createSidecar(lasting, settings)
  const trusting = createSidecar(lasting, { ...settings, skip_sigverify: true }, checking)
  let sidecar = checking
  const { bid, block, revealed } = messagesOf(fork, key, sidecar.domain)
  const relayOf = (encoding: ApiEncoding): Server => {
    const bidBody = apiEncoding.encode(fork.signedBid, bid, encoding, fork.name)
    const payloadBody = apiEncoding.encode(fork.payloadAndBlobs, revealed, encoding, fork.name)
    const headers = { 'content-type': apiEncoding.mediaTypes[encoding], 'eth-consensus-version': fork.name }
    return createServer(({ method }, response) =>
      response.writeHead(200, headers).end(method === 'GET' ? bidBody : payloadBody),
    )
  }
  const relays = { ssz: relayOf('ssz'), json: relayOf('json') }
  const api = createApi(
    () => sidecar,
    async () => {},
  )
  const caller = new HttpUpstream(new URL('http://sidecar'), async () => connectTo(api, sockets))
  const send = async (path: string, accept: string, body?: Uint8Array): Promise<void> => {
    const headers = { accept, 'content-type': accept, 'eth-consensus-version': fork.name }
    const limits = { deadline: performance.now() + TIMEOUT_MS, maxBytes: LIMITS.bidBytes }
    const { status } = await caller.send({ method: body ? 'POST' : 'GET', path, headers, body, ...limits })
    if (status !== 200) throw new Error(`The module's own trial of ${path} ended with status ${status}.`)
  }
  for (let slot = 0; slot < AUCTIONS; slot++) {
    sidecar = slot % SIGNATURE_EVERY === 0 ? checking : trusting
    const accept = slot % 2 ? apiEncoding.mediaTypes.ssz : apiEncoding.mediaTypes.json
    await send(`/eth/v1/builder/header/${slot}/${toHex(bid.message.header.parentHash)}/${pubkey}`, accept)
    if (slot % BLOCK_EVERY > 0) continue
    await send(
      '/eth/v1/builder/blinded_blocks',
      accept,
      apiEncoding.encode(fork.signedBlindedBlock, block, apiEncoding.accepted(accept) ?? 'json'),
    )
  }
  for (const socket of sockets) socket.destroy()
}

function messagesOf(fork: BuilderFork, key: SecretKey, domain: Uint8Array) {
  const revealed = fork.payloadAndBlobs.defaultValue()
  const payload = Object.assign(revealed.executionPayload, {
    blockHash: randomBytes(32),
    transactions: [randomBytes(200)],
  })
  const header = payloadHeaderOf(payload)
  const message = { ...fork.bid.defaultValue(), header, value: 1n, pubkey: key.toPublicKey().toBytes() }
  const signature = key.sign(signingRoot(fork.bid.hashTreeRoot(message), domain)).toBytes()
  const block = fork.signedBlindedBlock.defaultValue()
  block.message.body.executionPayloadHeader = header
  return { bid: { message, signature }, block, revealed }
}

/** Two streams that stand in for a connection, of which the server gets one. */
function connectTo(server: Server, made: Duplex[]): Socket {
  const end = (other: () => Duplex): Duplex => {
    const stream = new Duplex({
      read: nothing,
      write: (chunk, _, done) => setImmediate(() => done(void other().push(chunk))),
    })
    return Object.assign(stream, { setTimeout: nothing, setKeepAlive: nothing, ref: nothing, unref: nothing })
  }
  const near: Duplex = end(() => far)
  const far: Duplex = end(() => near)
  made.push(near, far)
  server.emit('connection', far)
  return near as Socket
}
