import { on } from 'node:events'
import { createServer as createHttp2Server } from 'node:http2'
import { createServer as createTcpServer } from 'node:net'
import { json, text } from 'node:stream/consumers'
import { createPublicClient, HttpRequestError } from 'viem'
import { describe, expect, onTestFinished, test } from 'vitest'
import {
  attestedHttp,
  connectAttestedWebSocket,
  createAttestedFetch,
  RefusalError,
} from '../../../attestation/index.js'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { failure, LOG, simulated } from './fixtures.js'
import { listen, serve } from './loopback.js'
import { webServer } from './web-server.js'

const { attester, trustRoot } = await simulated()
const impostor = (await simulated()).attester
const checks = { trustRoot, workloadId: simulatedWorkloadId(LOG) }

function fetchWith(options = {}) {
  const fetch = createAttestedFetch({ ...checks, ...options })
  onTestFinished(fetch.close)
  return fetch
}

describe('fetch', () => {
  const echoing = async (request, response) => {
    response.setHeader('X-Flashbots-Measurement', 'forged')
    response.end(`${request.method} ${await text(request)}`)
  }

  test('requests share connections, and responses carry the verified headers only', async () => {
    const { url, seen } = await webServer(attester, echoing)
    const fetch = fetchWith()
    expect(await (await fetch(new Request(url, { method: 'PUT', body: 'one' }))).text()).toBe('PUT one')
    for (let count = 0; count < 8; count++) await (await fetch(url)).text()
    const response = await fetch(new URL(url), { method: 'POST', body: 'two' })
    expect([await response.text(), response.headers.get('x-flashbots-attestation-type')]).toEqual([
      'POST two',
      'dcap-tdx',
    ])
    const measurement = JSON.parse(response.headers.get('x-flashbots-measurement') ?? '')
    expect([Object.keys(measurement), measurement[4]]).toEqual([
      ['0', '1', '2', '3', '4'],
      LOG.register.toString('hex'),
    ])
    expect(seen.connections).toBeLessThan(seen.requests.length)
  })

  test('a new connection is verified anew, and a server that fails is sent nothing', async () => {
    const server = await webServer(attester, (_, response) => response.setHeader('connection', 'close').end())
    const fetch = fetchWith()
    await fetch(`${server.url}/first`)
    server.replaceWith(impostor)
    expect(await failure(fetch(`${server.url}/secret`))).toBeInstanceOf(RefusalError)
    expect(server.seen).toEqual({ connections: 1, requests: ['/first'] })
  })

  test('a redirect is followed only to an origin that passes', async () => {
    const [good, bad] = [await webServer(attester, echoing), await webServer(impostor, echoing)]
    let reached = false
    const plain = createTcpServer(() => {
      reached = true
    })
    const { url } = await webServer(attester, (request, response) =>
      response.writeHead(307, { location: request.url?.slice(1) }).end(),
    )
    const via = (target: string) => fetchWith()(`${url}/${target}`, { method: 'POST', body: 'order' })
    expect(await (await via(good.url)).text()).toBe('POST order')
    expect((await failure(via(bad.url))).code).toBe('ROOT_UNTRUSTED')
    expect((await failure(via(`http://127.0.0.1:${await listen(plain)}`))).code).toBe('URL_INVALID')
    expect([bad.seen, reached]).toEqual([{ connections: 0, requests: [] }, false])
  })

  test('speaks HTTP/2 when asked to', async () => {
    const app = createHttp2Server(echoing)
    const { url } = await serve({ attester, http2: true, onConnection: (socket) => app.emit('connection', socket) })
    const response = await fetchWith({ http2: true })(url, { method: 'POST', body: 'two' })
    expect([await response.text(), response.headers.get('x-flashbots-attestation-type')]).toEqual([
      'POST two',
      'dcap-tdx',
    ])
  })

  test('a misspelt option is refused at once', async () => {
    expect((await failure(() => fetchWith({ workloadID: '00' }))).code).toBe('OPTION_INVALID')
  })
})

describe('WebSocket', () => {
  test("loses not even the server's first message", async () => {
    const { url } = await webServer(attester, () => {})
    const { webSocket, attestation } = await connectAttestedWebSocket(`${url.replace('https', 'wss')}/socket`, checks)
    const messages = on(webSocket, 'message')
    webSocket.send('ping')
    const next = async () => String((await messages.next()).value[0])
    expect([await next(), await next(), attestation.pinned]).toEqual(['welcome', 'ping', true])
    webSocket.terminate()
  })

  test('a server that fails is sent no opening request, and a wrong path is an error of its own', async () => {
    const server = await webServer(attester, () => {})
    expect((await failure(connectAttestedWebSocket(`${server.url}/other`, checks))).code).toBe('WEBSOCKET_FAILED')
    server.replaceWith(impostor)
    expect((await failure(connectAttestedWebSocket(`${server.url}/socket`, checks))).code).toBe('ROOT_UNTRUSTED')
    expect(server.seen).toEqual({ connections: 1, requests: [] })
  })
})

test("viem's calls, and its retries, reach only a server that passes", async () => {
  const server = await webServer(attester, async (request, response) => {
    const { id } = (await json(request)) as { id: number }
    response.writeHead(200, { connection: 'close', 'content-type': 'application/json' })
    response.end(JSON.stringify({ jsonrpc: '2.0', id, result: '0x2a' }))
  })
  const client = createPublicClient({ transport: attestedHttp(server.url, { ...checks, http: { retryDelay: 1 } }) })
  expect(await client.getChainId()).toBe(42)
  server.replaceWith(impostor)
  const error = await client.getBlockNumber().catch((error) => error)
  expect([error instanceof HttpRequestError, error.cause.code]).toEqual([true, 'ROOT_UNTRUSTED'])
  expect(server.seen).toEqual({ connections: 1, requests: ['/'] })
})
