// The three ways to a node. Each takes a batch of calls and gives their replies, in any order.
import { once } from 'node:events'
import type { Network } from 'redoubt/module'
import { WebSocket } from 'ws'
import { dialerFor } from '../http/dialer.js'
import { JsonClient } from '../http/json-client.js'
import { Upstream } from '../http/upstream.js'

const MAX_MESSAGE_BYTES = 64 * 2 ** 20
const NEWLINE = 0x0a

export type Call = { readonly jsonrpc: '2.0'; readonly id: number; readonly method: string; readonly params: unknown }
export type Transport = (calls: readonly Call[], timeoutMs: number) => Promise<unknown>

type Reach = Pick<Network, 'connect'>
type Peer = { message(bytes: Buffer): void; closed(): void }
type Connection = { send(text: string): void; close(): void }

export function transportFor(url: string, network: Reach): Transport {
  if (url.startsWith('unix:')) return overConnection((peer) => openIpc(url, network, peer))
  if (url.startsWith('ws')) return overConnection((peer) => openWebSocket(new URL(url), network, peer))
  const client = new JsonClient(network)
  return (body, timeoutMs) => client.request(url, { body, timeoutMs })
}

/** One connection for all calls, opened again when it is next needed. */
function overConnection(open: (peer: Peer) => Promise<Connection>): Transport {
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
        const reply = JSON.parse(bytes.toString())
        waiting.get([reply].flat()[0]?.id)?.(reply)
      } catch {
        // The call that it was for runs into its timeout.
      }
    }
    const opening = open({ message, closed })
    opening.catch(() => setImmediate(closed))
    return opening
  }
  return (calls, timeoutMs) =>
    new Promise((resolve, reject) => {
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
      connection.then(({ send }) => send(JSON.stringify(calls))).catch(settle)
    })
}

async function openWebSocket(url: URL, network: Reach, peer: Peer): Promise<Connection> {
  const upstream = new Upstream(url, dialerFor(network, url))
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
async function openIpc(target: string, network: Reach, peer: Peer): Promise<Connection> {
  const socket = await network.connect(target)
  let parts: Buffer[] = []
  socket.on('error', () => {}).on('close', peer.closed)
  socket.on('data', (chunk: Buffer) => {
    let rest = chunk
    for (let end = rest.indexOf(NEWLINE); end !== -1; end = rest.indexOf(NEWLINE)) {
      peer.message(Buffer.concat([...parts, rest.subarray(0, end)]))
      parts = []
      rest = rest.subarray(end + 1)
    }
    parts.push(rest)
    if (parts.reduce((sum, { length }) => sum + length, 0) > MAX_MESSAGE_BYTES) socket.destroy()
  })
  return { send: (text) => void socket.write(`${text}\n`), close: () => void socket.destroy() }
}
