import { createHash, randomBytes, X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { connect as connectHttp2, createServer as createHttp2Server } from 'node:http2'
import { buffer, text } from 'node:stream/consumers'
import { connect, createSecureContext, createServer } from 'node:tls'
import { describe, expect, test, vi } from 'vitest'
import { createAttester } from '../../../attestation/attester.js'
import { connectAttested, createNitroSimulator, createQuoter, verifyEvidence } from '../../../attestation/index.js'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { dcapExtension } from '../../../attestation/tls/certificate-protocol.js'
import { frame, readFrame } from '../../../attestation/tls/frames.js'
import { issueListenerCertificate } from '../../../attestation/tls/listener-certificate.js'
import { decodeMessage, encodeMessage } from '../../../attestation/tls/message.js'
import { peerHeaders } from '../../../attestation/tls/peer-headers.js'
import { parseCertificate } from '../../../attestation/x509/certificate.js'
import { oid } from '../../../attestation/x509/der.js'
import { extension } from '../../../attestation/x509/issue.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { createCloud, documentOf, firstGenerationOf } from './azure-machine.js'
import { failure, json, LOG, simulated } from './fixtures.js'
import { gated } from './gated-platform.js'
import { closed, dialTls, echo, listen, owned, serve } from './loopback.js'

const { attester, platform, trust, trustRoot, quote } = await simulated()
const workloadId = simulatedWorkloadId(LOG)
const sha256 = (...parts: Buffer[]): Buffer => createHash('sha256').update(Buffer.concat(parts)).digest()
const eventually = (check: () => void): Promise<void> => vi.waitFor(check, { timeout: 60_000, interval: 5 })

describe('the certificate protocol', () => {
  test('a nonce in the SNI gets a self-signed certificate with a quote over its key and that nonce', async () => {
    const nonce = randomBytes(32)
    const socket = await dialTls((await serve({ attester })).port, { servername: nonce.toString('base64') })
    const certificate = new X509Certificate(socket.getPeerCertificate().raw)
    const document = JSON.parse(/\{"RawQuote".*?\}/.exec(certificate.raw.toString('latin1'))?.[0] ?? '')
    const userData = sha256(certificate.publicKey.export({ format: 'der', type: 'spki' }))
    const { reportData } = await verifyEvidence(Buffer.from(document.RawQuote, 'base64'), trust)
    expect(reportData).toBe(`0x${sha256(userData, nonce).toString('hex')}${'00'.repeat(32)}`)
    expect([document.UserData, certificate.verify(certificate.publicKey)]).toEqual([userData.toString('base64'), true])
    expect(await echo(socket, 'no frames')).toBe('no frames')
  })

  test.each(['da.example', 'A'.repeat(43), 'A'.repeat(44), `${'A'.repeat(42)}==`])(
    'the name %s is no nonce, and costs no quote',
    async (servername) => {
      const gate = gated(platform)
      const { port, server } = await serve({ attester: createQuoter(gate.platform, { quotesPerSecond: 100 }) })
      const socket = await dialTls(port, { servername })
      expect([toPem(socket.getPeerCertificate().raw), gate.started]).toEqual([server.certificate, []])
    },
  )

  test('our client needs only the root to see the modules', async () => {
    const { url } = await serve({ attester })
    const options = { trustRoot, workloadId, listener: 'da.api', protocol: 'certificate' } as const
    const { socket, ...connection } = await connectAttested(url, options)
    expect(connection).toMatchObject({ type: 'qemu-tdx', attestation: { modulesProven: true } })
    expect(await echo(owned(socket), 'hello')).toBe('hello')
  })

  test('a certificate that answers another nonce is refused, and its server is sent nothing', async () => {
    const identity = issueListenerCertificate('da.api', [])
    const evidence = dcapExtension(parseCertificate(identity.der), quote)
    const cert = toPem(issueListenerCertificate('da.api', [], { key: identity, evidence }).der)
    const server = createServer({ cert, key: identity.privateKey.export({ format: 'pem', type: 'pkcs8' }) })
    const received: Buffer[] = []
    server.on('secureConnection', (socket) => owned(socket).on('data', (chunk) => received.push(chunk)))
    const gone = once(server, 'connection').then(([raw]) => new Promise((resolve) => raw.once('close', resolve)))
    const error = await failure(
      connectAttested(`127.0.0.1:${await listen(server)}`, { ...trust, protocol: 'certificate' }),
    )
    await gone
    expect([error.code, received]).toEqual(['BINDING_MISMATCH', []])
  })

  test('its quotes wait in the queue, and are dropped when their clients leave', async () => {
    const gate = gated(platform)
    const limited = createQuoter(gate.platform, { quotesPerSecond: 1000, maxWaitingPerSource: 2 })
    const { port, refusals } = await serve({ attester: limited })
    const dial = () => owned(connect({ host: '127.0.0.1', port, servername: randomBytes(32).toString('base64') }))
    const waiting = Array.from({ length: 4 }, dial)
    await eventually(() => expect([limited.pending, refusals]).toMatchObject([3, [{ code: 'QUOTE_QUEUE_FULL' }]]))
    for (const socket of waiting) socket.destroy()
    await eventually(() => expect([limited.pending, refusals.length]).toEqual([1, 4]))
  })
})

describe('message layouts', () => {
  const name = (type: string): string => Buffer.from([type.length * 4, ...Buffer.from(type)]).toString('hex')

  test.each([
    ['00', { type: 'none', layout: 2 }],
    [`0108abcd${name('self-hosted-tdx')}${'00'.repeat(12)}00`, { type: 'dcap-tdx', layout: 2 }],
    [`0108abcd${name('gcp-tdx')}${'07'.repeat(12)}01${'ee'.repeat(144)}`, { type: 'gcp-tdx', layout: 2 }],
    [`${name('gcp-tdx')}08abcd`, { type: 'gcp-tdx', layout: 1 }],
  ])('message %# is read, and refused with a byte more or less', async (hex, expected) => {
    const bytes = Buffer.from(hex, 'hex')
    expect(decodeMessage(bytes)).toMatchObject(expected)
    expect(Buffer.from(decodeMessage(bytes).evidence).toString('hex')).toBe(hex === '00' ? '' : 'abcd')
    for (const wrong of [bytes.subarray(0, -1), Buffer.concat([bytes, Buffer.of(0)])]) {
      expect((await failure(() => decodeMessage(wrong))).code).toBe('FRAME_MALFORMED')
    }
  })

  test.each([1, 2] as const)(
    'a server set to 2 sends that layout, and reads an answer in layout %i',
    async (layout) => {
      const { port } = await serve({ attester, messageLayout: 2 })
      const socket = await dialTls(port, { ALPNProtocols: ['flashbots-ratls/1'] })
      const message = (await readFrame(socket, 65_536)).toString('hex')
      expect(message).toMatch(new RegExp(`^01.*${name('self-hosted-tdx')}${'00'.repeat(13)}$`))
      socket.write(frame(encodeMessage({ type: 'none', evidence: Buffer.alloc(0) }, layout)))
      expect(await echo(socket, 'in')).toBe('in')
    },
  )

  test.each([1, 2] as const)('the client verifies a Nitro enclave in layout %i', async (messageLayout) => {
    const nitro = createNitroSimulator()
    await nitro.measure(LOG)
    const { url } = await serve({ attester: createAttester(nitro, LOG, { quotesPerSecond: 100 }), messageLayout })
    const { socket, ...connection } = await connectAttested(url, { trustRoot: nitro.trustRoot })
    expect(connection).toMatchObject({ type: 'aws-nitro', attestation: { platform: 'nitro', modules: [{}, {}] } })
    expect(await echo(owned(socket), 'hello')).toBe('hello')
    const error = await failure(connectAttested(url, { trustRoot: nitro.trustRoot, protocol: 'certificate' }))
    expect(error.code).toBe('EVIDENCE_ABSENT')
  })
})

describe('Azure', () => {
  const cloud = createCloud()

  test.each([true, false])('a document of the first generation passes only over our nonce (%s)', async (isFresh) => {
    const key = issueListenerCertificate('other', [])
    const userData = sha256(new X509Certificate(key.der).publicKey.export({ format: 'der', type: 'spki' }))
    async function contextFor(name: string) {
      const nonce = isFresh ? Buffer.from(name, 'base64') : randomBytes(32)
      const { document } = await firstGenerationOf(cloud, sha256(userData, nonce))
      const evidence = extension(oid('1.3.9900.4.3'), json({ ...document, UserData: userData.toString('base64') }))
      const cert = toPem(issueListenerCertificate('other', [], { key, evidence }).der)
      return createSecureContext({ cert, key: key.privateKey.export({ format: 'pem', type: 'pkcs8' }) })
    }
    const server = createServer({ SNICallback: async (name, use) => use(null, await contextFor(name)) }, owned)
    const firmware = [(await verifyEvidence(await cloud.td.quote(Buffer.alloc(64)), cloud.trust)).registers.mrtd]
    const attempt = connectAttested(`127.0.0.1:${await listen(server)}`, {
      ...cloud.trust,
      firmware,
      protocol: 'certificate',
    })
    if (!isFresh) return expect((await failure(attempt)).code).toBe('BINDING_MISMATCH')
    const { socket, type, attestation } = await attempt
    owned(socket)
    expect([type, attestation.platform]).toEqual(['azure-tdx', 'azure-tdx'])
  })

  test('a document of the second generation passes, and its PCRs go into the header', async () => {
    const quote = (userData: Uint8Array) => documentOf(cloud, { userData: Buffer.from(userData) })
    const azure = createQuoter({ ...platform, name: 'azure-tdx', quote }, { quotesPerSecond: 100 })
    const connection = await connectAttested((await serve({ attester: azure })).url, cloud.trust)
    owned(connection.socket)
    const [type, measurement] = peerHeaders(connection).map(([, value]) => value)
    expect([type, JSON.parse(measurement)[11]]).toEqual(['azure-tdx', sha256(Buffer.from('pcr 11')).toString('hex')])
  })
})

describe('HTTP/2', () => {
  const app = createHttp2Server(async (request, response) => response.end(String((await buffer(request)).length)))
  const serveHttp2 = () => serve({ attester, http2: true, onConnection: (socket) => app.emit('connection', socket) })

  async function post(socket): Promise<string> {
    const session = connectHttp2('https://da.example', { createConnection: () => socket })
    const answer = await text(session.request({ ':method': 'POST' }).end(Buffer.alloc(1 << 20)))
    session.close()
    await closed(socket)
    return answer
  }

  test.each(['post-handshake', 'certificate'] as const)('follows the %s protocol', async (protocol) => {
    const { socket, http2 } = await connectAttested((await serveHttp2()).url, { trustRoot, http2: true, protocol })
    expect([http2, await post(socket)]).toEqual([true, '1048576'])
  })

  test('follows plain TLS, for a client that pinned the certificate', async () => {
    const { port, server } = await serveHttp2()
    const socket = await dialTls(port, { ALPNProtocols: ['h2'], ca: server.certificate, rejectUnauthorized: true })
    expect(await post(socket)).toBe('1048576')
  })

  test('is used only when both ends offer it', async () => {
    const unasked = await connectAttested((await serveHttp2()).url, { trustRoot })
    const unoffered = await connectAttested((await serve({ attester })).url, { trustRoot, http2: true })
    for (const { socket } of [unasked, unoffered]) owned(socket)
    expect([unasked.http2, unoffered.http2]).toEqual([false, false])
  })
})
