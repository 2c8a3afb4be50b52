import { createServer as createTcpServer } from 'node:net'
import { text } from 'node:stream/consumers'
import { createServer, type TLSSocket } from 'node:tls'
import { expect, test } from 'vitest'
import { connectAttested, createVerifier, RefusalError } from '../../../attestation/index.js'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { frame, readFrame } from '../../../attestation/tls/frames.js'
import { encodeMessage } from '../../../attestation/tls/message.js'
import { connectionBinding } from '../../../attestation/tls/protocol.js'
import { issueCertificate } from '../../../attestation/x509/issue.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { failure, json, LOG, simulated } from './fixtures.js'
import { dialTls, echo, listen, owned, serve } from './loopback.js'

const { attester, trust, trustRoot } = await simulated()
const workloadId = simulatedWorkloadId(LOG)
const identity = issueCertificate({
  commonName: 'other.example',
  organization: 'Other',
  from: 0,
  until: Date.UTC(2100, 0),
})

/** Someone else's server, which sends what `greet` gives. `received` is all that the client sent it. */
async function foreignServer(alpn: string | undefined, greet: (socket: TLSSocket) => Promise<Buffer>) {
  const key = identity.privateKey.export({ format: 'pem', type: 'pkcs8' })
  const server = createServer({ key, cert: toPem(identity.der), ALPNProtocols: alpn ? [alpn] : undefined })
  const received = new Promise<Buffer>((resolve) => {
    server.on('secureConnection', async (socket) => {
      const chunks: Buffer[] = []
      socket.on('error', () => undefined).on('data', (chunk) => chunks.push(chunk))
      socket.on('close', () => resolve(Buffer.concat(chunks))).write(await greet(socket))
    })
  })
  return { url: `127.0.0.1:${await listen(server)}`, received }
}

async function quoteFrame(socket: TLSSocket, publicKey = identity.publicKey, type = 'gcp-tdx'): Promise<Buffer> {
  return frame(encodeMessage({ type, evidence: await attester.quote(connectionBinding(socket, publicKey), 'test') }))
}

test.each([true, false])(
  'the root is all a client needs to see the modules (RTMR extension: %s)',
  async (rtmrExtension) => {
    const enclave = await simulated({ rtmrExtension })
    const { url, server } = await serve({ attester: enclave.attester })
    const options = { trustRoot: enclave.trustRoot, workloadId: simulatedWorkloadId(LOG, { rtmrExtension }) }
    const { socket, ...connection } = await connectAttested(url, { ...options, listener: 'da.api' })
    expect(connection).toMatchObject({
      certificate: server.certificate,
      listener: 'da.api',
      attestation: { pinned: true, modulesProven: true, modules: [{ name: 'da' }, { name: 'signer' }] },
    })
    expect(await echo(owned(socket), 'hello')).toBe('hello')
  },
)

test("a shared verifier's pin applies to each connection", async () => {
  const { url } = await serve({ attester })
  const { socket, attestation } = await connectAttested(url, { verifier: createVerifier({ trustRoot, workloadId }) })
  socket.destroy()
  expect(attestation.pinned).toBe(true)
  const verifier = createVerifier({ trustRoot, workloadId: '00'.repeat(32) })
  expect((await failure(connectAttested(url, { verifier }))).code).toBe('WORKLOAD_MISMATCH')
})

test("traffic steered to another of the enclave's listeners is refused before it gets there", async () => {
  const { url, accepted } = await serve({ attester })
  const error = await failure(connectAttested(url, { trustRoot, workloadId, listener: 'signer.api' }))
  expect(error).toMatchObject({ code: 'LISTENER_MISMATCH', established: { workloadId } })
  expect(accepted).toEqual([])
})

test('a Flashbots-only server works given collateral, and bytes right behind its frame are kept', async () => {
  const greet = async (socket: TLSSocket) => Buffer.concat([await quoteFrame(socket), Buffer.from('banner')])
  const { url, received } = await foreignServer('flashbots-ratls/1+http/1.1', greet)
  const { socket, listener, attestation } = await connectAttested(url, trust)
  expect([listener, attestation.modules, await text(socket.end('bye'))]).toEqual([undefined, undefined, 'banner'])
  expect((await received).toString('latin1')).toBe('\0\0\0\x06\x10none\0bye')
  expect((await failure(connectAttested(url, { trustRoot }))).code).toBe('COLLATERAL_MISSING')
})

test('evidence relayed from another TLS connection is refused, and the relay is sent nothing', async () => {
  const { port } = await serve({ attester })
  const upstream = await dialTls(port, { ALPNProtocols: ['redoubt-ratls/1'] })
  const frames = Buffer.concat([frame(await readFrame(upstream, 1e6)), frame(await readFrame(upstream, 1e6))])
  const { url, received } = await foreignServer('redoubt-ratls/1', async () => frames)
  const error = await failure(connectAttested(url, { trustRoot, workloadId }))
  expect(error).toMatchObject({ code: 'BINDING_MISMATCH', message: expect.stringContaining('relaying') })
  expect(await received).toHaveLength(0)
})

const withAttachments = (body: Buffer) => async (socket: TLSSocket) =>
  Buffer.concat([await quoteFrame(socket), frame(body)])
const editedLog = json({ ...attester.attachments(), eventLog: LOG.text.replace('signer.sign', 'signer.list') })

test.each<[string, string, (socket: TLSSocket) => Promise<Buffer>, string]>([
  [
    'the right exporter but another key',
    'flashbots-ratls/1',
    (socket) => quoteFrame(socket, Buffer.alloc(65, 4)),
    'BINDING_MISMATCH',
  ],
  [
    'a TDX quote under the name of Azure',
    'flashbots-ratls/1',
    (socket) => quoteFrame(socket, undefined, 'azure-tdx'),
    'EVIDENCE_UNSUPPORTED',
  ],
  [
    'an unknown type',
    'flashbots-ratls/1',
    (socket) => quoteFrame(socket, undefined, 'sev-snp'),
    'EVIDENCE_UNSUPPORTED',
  ],
  ['a frame of 4 GB', 'flashbots-ratls/1', async () => Buffer.alloc(4, 0xff), 'FRAME_MALFORMED'],
  ['an edited log', 'redoubt-ratls/1', withAttachments(editedLog), 'EVENT_LOG_MISMATCH'],
  [
    'a second frame of very many values',
    'redoubt-ratls/1',
    withAttachments(Buffer.from(JSON.stringify({ filler: Array(2000).fill(0) }))),
    'FRAME_MALFORMED',
  ],
  ['a second frame that is not JSON', 'redoubt-ratls/1', withAttachments(Buffer.from('{')), 'FRAME_MALFORMED'],
])('a server that sends %s is refused', async (_, alpn, greet, code) => {
  const { url, received } = await foreignServer(alpn, greet)
  const error = await failure(connectAttested(url, trust))
  expect([error.code, error instanceof RefusalError, (await received).length]).toEqual([code, true, 0])
})

test('a server on the platform none is refused in plain words', async () => {
  const error = await failure(connectAttested((await serve({ attester: undefined })).url))
  expect(error).toMatchObject({ code: 'EVIDENCE_ABSENT', message: expect.stringContaining('"none"') })
})

test('an endpoint that cannot be checked gives an error that is not a refusal', async () => {
  const silence = async (): Promise<Buffer> => Buffer.alloc(0)
  const tcp = async (reply: string): Promise<string> =>
    `127.0.0.1:${await listen(createTcpServer((socket) => socket.on('error', () => undefined).end(reply)))}`
  const hangUp = (socket: TLSSocket): Promise<Buffer> => new Promise(() => socket.end())
  const attempts: [string, string, object?][] = [
    ['NOT_ATTESTED_TLS', (await foreignServer('h2', silence)).url],
    ['NOT_ATTESTED_TLS', (await foreignServer(undefined, silence)).url],
    ['NOT_ATTESTED_TLS', await tcp('HTTP/1.1 400 Bad Request\r\n\r\n')],
    ['CONNECTION_FAILED', await tcp('')],
    ['CONNECTION_CLOSED', (await foreignServer('flashbots-ratls/1', hangUp)).url],
    ['CONNECTION_TIMEOUT', (await foreignServer('flashbots-ratls/1', silence)).url, { timeoutMs: 100 }],
    ['CONNECTION_TIMEOUT', `127.0.0.1:${await listen(createTcpServer())}`, { timeoutMs: 100 }],
    ['OPTION_INVALID', await tcp(''), { nonce: '01' }],
    ['URL_INVALID', `http://${await tcp('')}`],
  ]
  for (const [code, url, options] of attempts) {
    const error = await failure(connectAttested(url, options))
    expect([error.code, error instanceof RefusalError]).toEqual([code, false])
  }
})
