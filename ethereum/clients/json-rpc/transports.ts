// The three ways to a node. A batch's replies can come in any order.
import { once } from 'node:events'
import type { Network } from 'redoubt/module'
import { WebSocket } from 'ws'
import { fieldOf } from '../../../base/fields.js'
import { dialerFor } from '../http/dialer.js'
import { HttpClient } from '../http/http-client.js'
import { HttpUpstream } from '../http/upstream.js'
import type { JsonRpcTransport } from './client.js'

const MAX_MESSAGE_BYTES = 64 * 2 ** 20
const NEWLINE = 0x0a

type Connector = Pick<Network, 'connect'>
type Peer = { message(bytes: Buffer): void; closed(): void }
type Connection = { send(text: string): void; close(): void }

export function transportFor(url: string, network: Connector): JsonRpcTransport {
  if (url.startsWith('unix:')) return overConnection((peer) => openIpc(url, network, peer))
  if (url.startsWith('ws')) return overConnection((peer) => openWebSocket(new URL(url), network, peer))
  const client = new HttpClient(network)
  return (body, timeoutMs) => client.request(url, { body, timeoutMs })
}

/** One connection for all calls, opened again when it is next needed. */
function overConnection(open: (peer: Peer) => Promise<Connection>): JsonRpcTransport {
  /** By the ID of each call in a batch. */
  const waiting = new Map<unknown, (reply: unknown) => void>()
  let current: Promise<Connection> | undefined
  const connect = (): Promise<Connection> => {
    const closed = (): void => {
      if (current !== opening) return
      current = undefined
      for (const settle of waiting.values()) settle(new Error('the connection closed'))
    }
    const message = (bytes: Buffer): void => {
      try {
        const reply: unknown = JSON.parse(bytes.toString())
        waiting.get(fieldOf([reply].flat()[0], 'id'))?.(reply)
      } catch {
        // The call that it was for runs into its timeout.
      }
    }
    const opening = open({ message, closed })
    opening.catch(() => setImmediate(closed))
    return opening
  }
  return (message, timeoutMs) =>
    new Promise((resolve, reject) => {
      const calls = [message].flat()
      current ??= connect()
      const connection = current
      const settle = (reply: unknown): void => {
        clearTimeout(timer)
        for (const { id } of calls) waiting.delete(id)
        if (reply instanceof Error) reject(reply)
        else resolve(reply)
      }
      const timer = setTimeout(() => {
        settle(new Error(`it did not answer within ${timeoutMs} ms`))
        if (current === connection) current = undefined
        connection.then(({ close }) => close()).catch(() => {})
      }, timeoutMs)
      for (const { id } of calls) waiting.set(id, settle)
      connection.then(({ send }) => send(JSON.stringify(message))).catch(settle)
    })
}

async function openWebSocket(url: URL, network: Connector, peer: Peer): Promise<Connection> {
  const upstream = new HttpUpstream(url, dialerFor(network, url))
  const socket = await upstream.connect(Infinity)
  const stream = new WebSocket(`ws://node${url.pathname}${url.search}`, {
    createConnection: () => socket,
    headers: upstream.headers as Record<string, string>,
    maxPayload: MAX_MESSAGE_BYTES,
    perMessageDeflate: false,
  })
  await once(
    stream.on('error', () => {}),
    'open',
  )
  stream.on('message', peer.message).on('close', peer.closed)
  return { send: (text) => stream.send(text), close: () => stream.terminate() }
}

/** Nodes end each message with a newline. */
async function openIpc(target: string, network: Connector, peer: Peer): Promise<Connection> {
  const socket = await network.connect(target)
  let parts: Buffer[] = []
  let heldBytes = 0
  socket.on('error', () => {}).on('close', peer.closed)
  socket.on('data', (chunk: Buffer) => {
    let rest = chunk
    for (let end = rest.indexOf(NEWLINE); end !== -1; end = rest.indexOf(NEWLINE)) {
      peer.message(Buffer.concat([...parts, rest.subarray(0, end)]))
      parts = []
      heldBytes = 0
      rest = rest.subarray(end + 1)
    }
    parts.push(rest)
    heldBytes += rest.length
    if (heldBytes > MAX_MESSAGE_BYTES) socket.destroy()
  })
  return { send: (text) => void socket.write(`${text}\n`), close: () => void socket.destroy() }
}
