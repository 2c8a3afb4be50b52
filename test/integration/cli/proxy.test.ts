import { spawn } from 'node:child_process'
import { on, once } from 'node:events'
import { request } from 'node:http'
import { connect } from 'node:net'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { expect, onTestFinished, test } from 'vitest'
import { WebSocket } from 'ws'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { redoubt } from '../../support/commands.js'
import { eventually } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'
import { LOG, simulated } from '../../unit/attestation/fixtures.js'
import { webServer } from '../../unit/attestation/web-server.js'

const { attester, trustRoot } = await simulated()
const impostor = (await simulated()).attester
const workloadId = simulatedWorkloadId(LOG)
const PIN = ['--workload-id', workloadId]

const checks = () => ['--json', '--offline', '--trust-root', join(folderWith({ 'root.pem': trustRoot }), 'root.pem')]

async function startProxy(url: string, flags = PIN) {
  const args = [join(ROOT, 'dist/cli.js'), 'proxy', url, '--listen', '127.0.0.1:0', ...checks(), ...flags]
  const child = spawn(process.execPath, args)
  const exited = once(child, 'close').then(([code]) => code)
  onTestFinished(() => void child.kill('SIGKILL'))
  const logs = []
  createInterface(child.stderr).on('line', (line) => logs.push(JSON.parse(line)))
  const ready = JSON.parse((await once(createInterface(child.stdout), 'line'))[0])
  return { child, exited, logs, ready, local: ready.endpoints.proxy }
}

test.each(['post-handshake', 'certificate'])(
  'passes requests on, with verified headers only (%s)',
  async (protocol) => {
    const { url } = await webServer(attester, async (request, response) => {
      response.writeHead(201, { 'X-Flashbots-Measurement': 'forged', 'set-cookie': ['a=1', 'b=2'] })
      response.end(JSON.stringify({ url: request.url, headers: request.headers, body: await text(request) }))
    })
    const { local, ready, logs } = await startProxy(`${url}/base`, [...PIN, '--protocol', protocol])
    expect(ready).toMatchObject({ event: 'ready', workloadId, pinned: true, listener: 'da.api' })
    const headers = { 'X-Flashbots-Attestation-Type': 'forged', authorization: 'Bearer token' }
    const response = await fetch(`${local}/path?query`, { method: 'POST', body: 'order', headers })
    const seen = await response.json()
    expect(seen).toMatchObject({ url: '/base/path?query', body: 'order' })
    expect(seen.headers).toMatchObject({ host: new URL(url).host, authorization: 'Bearer token' })
    expect(JSON.stringify([seen, logs])).not.toMatch(/forged|PINNED/)
    expect([response.status, response.headers.getSetCookie()]).toEqual([201, ['a=1', 'b=2']])
    expect(JSON.parse(response.headers.get('x-flashbots-measurement'))[4]).toBe(LOG.register.toString('hex'))
  },
)

test('a refusal at the start exits with 2, and a bad address with 1', async () => {
  const { url, seen } = await webServer(impostor, () => {})
  const refused = await redoubt(['proxy', url, '--listen', '127.0.0.1:0', ...checks()])
  expect([refused.code, refused.json().error.code, seen.connections]).toEqual([2, 'ROOT_UNTRUSTED', 0])
  const good = await webServer(attester, () => {})
  const taken = await redoubt(['proxy', good.url, '--listen', new URL(url).host, ...checks()])
  expect([taken.code, taken.json().error.code]).toEqual([1, 'LISTEN_FAILED'])
})

test('says so when nothing is pinned', async () => {
  const { ready, logs } = await startProxy((await webServer(attester, () => {})).url, [])
  expect(ready.pinned).toBe(false)
  await eventually(() =>
    expect(logs[0]).toMatchObject({ level: 'warn', msg: expect.stringContaining('NOTHING IS PINNED') }),
  )
})

test('a refusal later is a 502 and a log line, the server is sent nothing, and the proxy recovers', async () => {
  const server = await webServer(attester, (_, response) => response.setHeader('connection', 'close').end('fine'))
  const { local, logs } = await startProxy(server.url)
  await fetch(`${local}/first`)
  server.replaceWith(impostor)
  const response = await fetch(`${local}/secret`, { method: 'POST', body: Buffer.alloc(1 << 20) })
  expect([response.status, (await response.json()).error.code]).toEqual([502, 'ROOT_UNTRUSTED'])
  expect((await once(new WebSocket(`${local}/socket`), 'error'))[0].message).toContain('502')
  await eventually(() => expect(logs.filter(({ code }) => code === 'ROOT_UNTRUSTED')).toHaveLength(2))
  expect(server.seen).toEqual({ connections: 2, requests: ['/first'] })
  server.replaceWith(attester)
  expect(await (await fetch(local)).text()).toBe('fine')
})

test('WebSockets pass, and so does the answer to an upgrade that is turned down', async () => {
  const { local } = await startProxy((await webServer(attester, () => {})).url)
  const webSocket = new WebSocket(`${local}/socket`)
  const messages = on(webSocket, 'message')
  const next = async () => String((await messages.next()).value[0])
  const [answer] = await once(webSocket, 'upgrade')
  expect([answer.headers['x-flashbots-attestation-type'], await next()]).toEqual(['dcap-tdx', 'welcome'])
  webSocket.send('ping')
  expect(await next()).toBe('ping')
  webSocket.close()
  expect((await once(new WebSocket(`${local}/other`), 'error'))[0].message).toContain('400')
})

test('an offer of h2c is ignored, and odd requests do not stop the proxy', async () => {
  const { url } = await webServer(attester, async (request, response) =>
    response.end(`${request.url} ${await text(request)}`),
  )
  const { local } = await startProxy(`${url}/key?token=1`)
  const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AA' }
  const body = 'x'.repeat(200_000)
  const [response] = await once(request(`${local}/?id=2`, { method: 'POST', headers }).end(body), 'response')
  expect(await text(response)).toBe(`/key?token=1&id=2 ${body}`)
  for (const start of ['GET / HTTP/1.1\r\nTrailer: a', 'GET /a\tb HTTP/1.1', 'GET /a\fb HTTP/1.1', 'GET /é HTTP/1.0']) {
    const socket = connect(new URL(local).port, '127.0.0.1')
    socket.write(`${start}\r\nHost: localhost\r\nConnection: close\r\n\r\n`)
    expect(await text(socket)).toMatch(/^HTTP\/1.1 [24]00/)
  }
  expect((await fetch(local)).status).toBe(200)
})

test('bodies stream both ways, and SIGTERM lets a request under way finish', async () => {
  const { url } = await webServer(attester, (request, response) => request.pipe(response))
  const { local, child, exited } = await startProxy(url)
  await once(new WebSocket(`${local}/socket`), 'open')
  const sent = request(local, { method: 'POST' })
  sent.write('first')
  const [response] = await once(sent, 'response')
  expect(String((await once(response, 'data'))[0])).toBe('first')
  child.kill('SIGTERM')
  await eventually(async () => {
    const probe = connect(new URL(local).port, '127.0.0.1')
    await expect(once(probe, 'connect').finally(() => probe.destroy())).rejects.toThrow('ECONNREFUSED')
  })
  sent.end('second')
  expect([await text(response), await exited]).toEqual(['second', 0])
})

async function rawExchange(local: string, message: string) {
  const socket = connect(new URL(local).port, '127.0.0.1')
  socket.write(message)
  return text(socket)
}

test("a foreign host name, or a path that leaves the URL's own, reaches no server", async () => {
  const { url, seen } = await webServer(attester, (_, response) => response.end())
  const { local } = await startProxy(`${url}/token`, [...PIN, '--allow-host', 'pbs.test'])
  const get = (path, host) => rawExchange(local, `GET ${path} HTTP/1.1\r\nHost: ${host}\r\nConnection: close\r\n\r\n`)
  expect(await get('/a', 'rebound.test:80')).toContain('HOST_REFUSED')
  for (const path of ['/../a', '/b/%2e%2E/a', 'http://a/b'])
    expect(await get(path, '[::1]:1')).toContain('PATH_REFUSED')
  expect(await get('/..a', 'PBS.test:80')).toMatch(/^HTTP\/1.1 200/)
  expect(seen.requests).toEqual(['/token/..a'])
})

test('an upgrade with a body is an ordinary request, and a redirect stays behind the proxy', async () => {
  const { url } = await webServer(attester, async (request, response) => {
    response.writeHead(302, { location: `https://${request.headers.host}/token/${await text(request)}?a` }).end()
  })
  const { local } = await startProxy(`${url}/token`)
  const headers = { connection: 'Upgrade', upgrade: 'websocket' }
  const [response] = await once(request(local, { method: 'POST', headers }).end('next'), 'response')
  expect(response.headers.location).toBe('/next?a')
})
