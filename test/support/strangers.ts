// Clients that hold on to a server's connections and memory, and never finish.

import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import { connect as connectTls } from 'node:tls'
import { onTestFinished } from 'vitest'
import { ROOT } from './folders.js'

/** A connection that ends with the test, over TLS if `options` has a `ca`. `heard()` is all that the server has sent. */
export async function dial(url, options = {}) {
  const socket = (options.ca ? connectTls : connect)({ host: '127.0.0.1', port: new URL(url).port, ...options })
  socket.on('error', () => {})
  onTestFinished(() => void socket.destroy())
  let heard = ''
  socket.setEncoding('latin1').on('data', (text) => {
    heard += text
  })
  const gone = new Promise((resolve) => socket.once('close', resolve))
  await once(socket, options.ca ? 'secureConnect' : 'connect')
  return Object.assign(socket, { gone, heard: () => heard })
}

/** One after another, so that the first is the oldest. */
export async function dialMany(url, count, options) {
  const sockets = []
  while (sockets.length < count) sockets.push(await dial(url, options))
  return sockets
}

/** A POST of which the last byte is still to come. */
export async function unfinishedPost(url, bytes, options) {
  const socket = await dial(url, options)
  socket.write(`POST ${new URL(url).pathname} HTTP/1.1\r\nhost: a\r\ncontent-length: ${bytes}\r\n\r\n`)
  await new Promise((resolve) => socket.write(Buffer.alloc(bytes - 1, ' '), resolve))
  return socket
}

/** The options of `runHost` for a host, and so its modules, with this limit on open files. */
export function withOpenFiles(limit) {
  return { command: ['sh', '-c', `ulimit -n ${limit} && exec "$@"`, 'sh', process.execPath, join(ROOT, 'dist/cli.js')] }
}
