import { createServer, type RequestListener } from 'node:http'
import { createServer as createTcpServer } from 'node:net'
import { onTestFinished } from 'vitest'
import { WebSocketServer } from 'ws'
import { createAttestedServer, type Quoter } from '../../../attestation/index.js'
import { listen } from './loopback.js'

/**
 * An attested web server whose WebSockets greet and then echo. It admits whoever finishes TLS and sends a message, so
 * `seen` holds every request that a client let out.
 */
export async function webServer(attester: Quoter, handler: RequestListener) {
  const seen = { connections: 0, requests: [] as string[] }
  const app = createServer(handler).prependListener('request', ({ url = '' }) => seen.requests.push(url))
  new WebSocketServer({ server: app, path: '/socket' }).on('connection', (webSocket, { url = '' }) => {
    seen.requests.push(url)
    webSocket.on('message', (data) => webSocket.send(data)).send('welcome')
  })
  const serverFor = (attester: Quoter) =>
    createAttestedServer({
      listener: 'da.api',
      hosts: [],
      attester,
      onConnection(socket) {
        seen.connections++
        app.emit('connection', socket)
      },
    })
  let current = serverFor(attester)
  onTestFinished(() => current.close())
  const port = await listen(createTcpServer({ pauseOnConnect: true }, (socket) => current.accept(socket)))
  /** Another enclave takes over the port. Connections that are still open stay with the first. */
  const replaceWith = (other: Quoter): void => {
    current = serverFor(other)
  }
  return { url: `https://127.0.0.1:${port}`, seen, replaceWith }
}
