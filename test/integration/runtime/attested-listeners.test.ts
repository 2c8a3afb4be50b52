import { once } from 'node:events'
import { request } from 'node:http'
import { connect as connectHttp2 } from 'node:http2'
import { join } from 'node:path'
import { json, text } from 'node:stream/consumers'
import { attestEndpoint, connectAttested, createAttestedFetch } from 'redoubt/attestation'
import { expect, onTestFinished, test } from 'vitest'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { manifestFile, redoubt } from '../../support/commands.js'
import { boot, failureOf, manifestOf, open, puppet } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { LOG, simulated } from '../../unit/attestation/fixtures.js'

const client = await simulated()
const clientId = simulatedWorkloadId(LOG)
const FORGED = { 'X-Flashbots-Attestation-Type': 'forged', 'x-FLASHBOTS-measurement': 'forged' }

const withListener = (keys = {}) =>
  manifestOf({ m: puppet({ listen: { api: { address: '127.0.0.1:0', tls: 'attested', ...keys } } }) })

function mutual(keys = {}) {
  const folder = folderWith({
    'root.pem': client.trustRoot,
    'policy.json': JSON.stringify({ workload_ids: [clientId] }),
  })
  return withListener({
    clients: { policy: join(folder, 'policy.json'), trust_root: join(folder, 'root.pem') },
    ...keys,
  })
}

/** Runs in the module: answers every kind of request with all that a handler can see of it. */
function serveViews({ network, require }) {
  const view = ({ headers, rawHeaders, headersDistinct, httpVersion, socket }) =>
    JSON.stringify({ headers, rawHeaders, headersDistinct, httpVersion, peer: network.peer(socket) })
  const answer = (request, response) => response.end(view(request))
  const http1 = require('node:http').createServer(answer).on('checkContinue', answer)
  http1.on('upgrade', (request, socket) => socket.end(`HTTP/1.1 200 OK\r\n\r\n${view(request)}`))
  network.listen('api', http1, require('node:http2').createServer(answer))
}

async function viewsOf(enclave, options = {}) {
  const dial = async (http2) =>
    (await connectAttested(enclave.endpoints['m.api'], { ...enclave.checks, ...options, http2 })).socket
  const views = []
  for (const extra of [{}, { expect: '100-continue' }, { connection: 'upgrade', upgrade: 'test' }]) {
    const socket = await dial(false)
    const sent = request({ createConnection: () => socket, headers: { ...FORGED, ...extra } })
    views.push(await json((await once(sent.end(), 'response'))[0]))
    socket.destroy()
  }
  const socket = await dial(true)
  const session = connectHttp2('https://m', { createConnection: () => socket })
  views.push(await json(session.request(FORGED)))
  session.close()
  expect(views.map(({ httpVersion }) => httpVersion)).toEqual(['1.1', '1.1', '1.1', '2.0'])
  return views
}

test("no handler of a module sees a client's own X-Flashbots headers", async () => {
  const enclave = await boot(withListener({ http2: true }))
  await enclave.inModule('m', serveViews)
  const views = await viewsOf(enclave)
  expect(JSON.stringify(views)).not.toMatch(/flashbots|forged/i)
  expect(views[3].peer).toEqual({ protocol: 'post-handshake', http2: true })
})

test('nor does a server to which the module passes its sockets by hand', async () => {
  const enclave = await boot(withListener())
  await enclave.inModule('m', ({ network, require }) => {
    const server = require('node:http').createServer((request, response) => response.end(String(request.rawHeaders)))
    network.listen('api', (socket) => server.emit('connection', socket))
  })
  const answer = await enclave.fetch('/', { listener: 'm.api', headers: { ...FORGED, kept: 'yes' } })
  expect(answer.text).toMatch(/^kept,yes,Host/)
})

test('on a mutual listener the headers and the peer come from the verified client', async () => {
  const enclave = await boot(mutual({ http2: true, message_layout: 2 }))
  await enclave.inModule('m', serveViews)
  for (const view of await viewsOf(enclave, { attester: client.attester })) {
    expect(JSON.stringify(view)).not.toContain('forged')
    expect(view.headers['x-flashbots-attestation-type']).toBe('dcap-tdx')
    expect(JSON.parse(view.headers['x-flashbots-measurement'])[4]).toBe(LOG.register.toString('hex'))
    expect(view.rawHeaders).toContain(view.headers['x-flashbots-measurement'])
    expect(view.peer.client.attestation).toMatchObject({ workloadId: clientId, modulesProven: true })
  }
  expect((await failureOf(enclave.fetch('/', { listener: 'm.api' }))).code).toBe('CLIENT_EVIDENCE_REQUIRED')
  const { attestation } = await attestEndpoint(enclave.endpoints['m.api'], enclave.checks)
  expect(attestation.modules[0].grants.listen.api).toMatchObject({
    http2: true,
    messageLayout: 2,
    clients: { policy: { workload_ids: [clientId] }, trustRoot: client.trustRoot },
  })
})

test("a client policy's content is measured, and not where it is written", async () => {
  const idOf = async (policy, files = {}) =>
    (await redoubt(['inspect', manifestFile(withListener({ clients: { policy } }), files), '--json'])).json().workloadId
  const policy = { workload_ids: [clientId] }
  const inline = await idOf(policy)
  expect(inline).toMatch(/^0x/)
  expect(await idOf('./a.json', { 'a.json': `\uFEFF${JSON.stringify(policy, null, 2)}\r\n` })).toBe(inline)
  const other = await idOf('./a.json', { 'a.json': JSON.stringify({ workload_ids: ['11'.repeat(32)] }) })
  expect([other === inline, other.length]).toEqual([false, 66])
})

test.each([
  [{ clients: {} }, 'listen.api.clients is not pinned'],
  [{ clients: { policy: { allow_tcb: ['OutOfDate'] } } }, 'listen.api.clients is not pinned'],
  [{ clients: { policy: './absent.json' } }, 'there is no such file'],
  [{ clients: { workload_id: [clientId] } }, 'the nearest known key is "workload_ids"'],
  [{ tls: 'none', clients: { workload_ids: [clientId] } }, 'clients needs tls = "attested"'],
  [{ message_layout: 3 }, 'must be 1 or 2'],
])('the listener keys %j are refused', async (keys, words) => {
  const error = await failureOf(open(withListener(keys)))
  expect(error).toMatchObject({ code: 'MANIFEST_INVALID', message: expect.stringContaining(words) })
})

test('a module cannot put an HTTP/1.1 server alone behind a listener that offers HTTP/2', async () => {
  const enclave = await boot(withListener({ http2: true }))
  const listening = enclave.inModule('m', ({ network, require }) =>
    network.listen('api', require('node:http').createServer()),
  )
  expect((await failureOf(listening)).code).toBe('LISTEN_INVALID')
})

test('/cert gives a client of the certificate protocol the certificate to pin, on every listener', async () => {
  const enclave = await boot(withListener())
  await enclave.inModule('m', serveViews)
  const fetch = createAttestedFetch({ ...enclave.checks, protocol: 'certificate' })
  onTestFinished(fetch.close)
  for (const url of [enclave.endpoints.control, enclave.endpoints['m.api']]) {
    expect(await (await fetch(`${url}/cert`)).text()).toBe((await attestEndpoint(url, enclave.checks)).certificate)
  }
  expect((await enclave.fetch('/cert', { listener: 'm.api' })).json().httpVersion).toBe('1.1')
  const flags = ['--protocol', 'certificate', '--trust-root', enclave.trustRoot, '--offline', '--json']
  const attested = await redoubt(['attest', enclave.endpoints['m.api'], ...flags])
  expect(attested.json()).toMatchObject({ ok: true, listener: 'm.api', workloadId: enclave.workloadId })
})

test('the control port speaks HTTP/2', async () => {
  const enclave = await boot(manifestOf({}))
  const { socket, http2 } = await connectAttested(enclave.endpoints.control, { ...enclave.checks, http2: true })
  const session = connectHttp2('https://control', { createConnection: () => socket })
  const answers = await Promise.all(
    ['/health', '/v1/evidence?nonce=01', '/other'].map((path) => json(session.request({ ':path': path }))),
  )
  session.close()
  expect([http2, ...answers]).toMatchObject([true, { ok: true }, { format: 1 }, { error: { code: 'NOT_FOUND' } }])
})

test('an HTTP/2 request under way finishes before the module stops', async () => {
  const enclave = await boot(withListener({ http2: true }))
  await enclave.inModule('m', ({ network, require }) =>
    network.listen(
      'api',
      require('node:http2').createServer((request, response) => request.pipe(response)),
    ),
  )
  const { socket } = await connectAttested(enclave.endpoints['m.api'], { ...enclave.checks, http2: true })
  const session = connectHttp2('https://m', { createConnection: () => socket })
  const stream = session.request({ ':method': 'POST' })
  stream.write('before ')
  await once(stream, 'response')
  const closing = enclave.close()
  await once(session, 'goaway')
  expect(await text(stream.end('after'))).toBe('before after')
  await closing
})
