import { execFile, spawnSync } from 'node:child_process'
import { createHash, randomBytes, X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { buffer, text } from 'node:stream/consumers'
import type { TLSSocket } from 'node:tls'
import { promisify } from 'node:util'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { createAttester } from '../../../attestation/attester.js'
import { connectAttested, verifyEvidence } from '../../../attestation/index.js'
import { sourceOf } from '../../../attestation/tls/address.js'
import { readFrame } from '../../../attestation/tls/frames.js'
import { failure, LOG, simulated } from './fixtures.js'
import { gated } from './gated-platform.js'
import { closed, dial, dialTls, echo, owned, serve } from './loopback.js'

const { attester, platform, trust, trustRoot } = await simulated()
const NONE_FRAME = Buffer.from('00000006106e6f6e6500', 'hex')
const FLASHBOTS = { ALPNProtocols: ['flashbots-ratls/1'] }
const eventually = (check: () => void): Promise<void> => vi.waitFor(check, { timeout: 60_000, interval: 5 })

/** Answers each request with the SHA-256 of its body. */
function hashingHttp(): (socket: TLSSocket) => void {
  const server = createServer(async (request, response) => response.end(sha256(await buffer(request)).toString('hex')))
  return (socket) => server.emit('connection', socket)
}
const sha256 = (data: Buffer): Buffer => createHash('sha256').update(data).digest()

describe("Flashbots' protocol", () => {
  test.each([
    [['flashbots-ratls/1+h2', 'flashbots-ratls/1+http/1.1', 'flashbots-ratls/1'], 'flashbots-ratls/1+http/1.1'],
    [['flashbots-ratls/1'], 'flashbots-ratls/1'],
  ])('a client that offers %j gets one frame, bound to the key and the exporter', async (ALPNProtocols, chosen) => {
    const socket = await dialTls((await serve({ attester })).port, { ALPNProtocols })
    const message = await readFrame(socket, 65_536)
    const quote = message.subarray(11)
    expect([socket.alpnProtocol, message.toString('latin1', 0, 9)]).toEqual([chosen, '\x20dcap-tdx'])
    expect(message.readUInt16LE(9)).toBe(quote.length * 4 + 1)
    const exporter: Buffer = Reflect.apply(socket.exportKeyingMaterial, socket, [32, 'EXPORTER-Channel-Binding'])
    const input = Buffer.concat([sha256(socket.getPeerCertificate().pubkey as Buffer), exporter])
    expect((await verifyEvidence(quote, trust)).reportData).toBe(`0x${input.toString('hex')}`)
    socket.end(Buffer.concat([NONE_FRAME, Buffer.from('next')]))
    expect(await text(socket)).toBe('next')
  })

  test('without an attester, the server sends the none frame', async () => {
    const socket = await dialTls((await serve({ attester: undefined })).port, FLASHBOTS)
    socket.end(NONE_FRAME)
    expect(await buffer(socket)).toEqual(NONE_FRAME)
  })

  test.each([10, 1 << 20])(
    "a request of %i bytes sent together with the client's frame arrives whole",
    async (size) => {
      const slow = await simulated({ quoteDelayMs: 20 })
      const socket = await dialTls(
        (await serve({ attester: slow.attester, onConnection: hashingHttp() })).port,
        FLASHBOTS,
      )
      const body = randomBytes(size)
      const head = `POST / HTTP/1.1\r\nHost: da\r\nConnection: close\r\nContent-Length: ${size}\r\n\r\n`
      socket.write(Buffer.concat([NONE_FRAME, Buffer.from(head), body]))
      await readFrame(socket, 65_536)
      expect(await text(socket)).toContain(sha256(body).toString('hex'))
    },
  )

  test.each([
    ['an oversized frame', Buffer.from('00010001', 'hex')],
    ['a frame of garbage', Buffer.from('00000002ffff', 'hex')],
    ['an HTTP request in place of a frame', Buffer.from('GET / HTTP/1.1\r\n\r\n')],
  ])('a client that sends %s is dropped', async (_, bytes) => {
    const { port, refusals, accepted } = await serve({ attester })
    const socket = await dialTls(port, FLASHBOTS)
    socket.write(bytes)
    await closed(socket)
    expect([refusals.map(({ code }) => code), accepted]).toEqual([['FRAME_MALFORMED'], []])
  })
})

describe('plain TLS on the pinned certificate', () => {
  test.each([
    [undefined, false],
    [['http/1.1'], 'http/1.1'],
    [['h2', 'http/1.1'], 'http/1.1'],
  ])('works for a client that offers %j', async (ALPNProtocols, chosen) => {
    const { port, server } = await serve({ attester })
    const socket = await dialTls(port, { ALPNProtocols, ca: server.certificate, rejectUnauthorized: true })
    expect([socket.alpnProtocol, await echo(socket, 'plain')]).toEqual([chosen, 'plain'])
  })

  test.runIf(spawnSync('curl', ['--version']).status === 0)('works for curl --cacert', async () => {
    const { url, server } = await serve({ attester, onConnection: hashingHttp() })
    const folder = mkdtempSync(join(tmpdir(), 'redoubt-curl-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    writeFileSync(join(folder, 'cert.pem'), server.certificate)
    const flags = ['-sS', '--noproxy', '*', '--cacert', join(folder, 'cert.pem'), '-d', 'hello', url]
    expect((await promisify(execFile)('curl', flags)).stdout).toBe(sha256(Buffer.from('hello')).toString('hex'))
  })

  test('each listener has its own key, and its certificate names its hosts and no others', async () => {
    const [one, other] = await Promise.all([serve({ attester }), serve({ attester })])
    const certificate = new X509Certificate(one.server.certificate)
    expect(certificate.subjectAltName).toBe('IP Address:127.0.0.1, IP Address:0:0:0:0:0:0:0:1, DNS:da.example')
    await expect(dialTls(other.port, { ca: one.server.certificate, rejectUnauthorized: true })).rejects.toThrow()
    expect((await failure(serve({ attester, hosts: ['da.example:443'] }))).code).toBe('OPTION_INVALID')
  })

  test('a session cannot be resumed', async () => {
    const { port } = await serve({ attester })
    const first = await dialTls(port)
    const [session] = await once(first.resume(), 'session')
    expect((await dialTls(port, { session })).isSessionReused()).toBe(false)
  })
})

describe('under abuse', () => {
  test('the server can still answer after the client has finished sending', async () => {
    const onConnection = (socket: TLSSocket): void =>
      void socket.resume().on('end', () => setTimeout(() => socket.end('after your end'), 20))
    const { socket } = await connectAttested((await serve({ attester, onConnection })).url, { trustRoot })
    expect(await text(socket.end('request'))).toBe('after your end')
  })

  test('a client that closes right after attesting is seen to close', async () => {
    const { url } = await serve({ attester, onConnection: hashingHttp() })
    const { socket } = await connectAttested(url, { trustRoot })
    expect(await text(socket.end())).toBe('')
  })

  test('a flood of handshakes delays no established connection, and its quotes are dropped when it leaves', async () => {
    const gate = gated(platform)
    const limited = createAttester(gate.platform, LOG, { quotesPerSecond: 1000, maxWaitingPerSource: 8 })
    const { url, port, refusals } = await serve({ attester: limited })
    gate.setOpen(true)
    const { socket } = await connectAttested(url, { trustRoot })
    gate.setOpen(false)
    const flood = await Promise.all(Array.from({ length: 40 }, () => dialTls(port, FLASHBOTS)))
    await eventually(() => expect(refusals.map(({ code }) => code)).toEqual(Array(31).fill('QUOTE_QUEUE_FULL')))
    expect([await echo(owned(socket), 'still here'), limited.pending]).toEqual(['still here', 9])
    expect(await echo(await dialTls(port), 'plain too')).toBe('plain too')
    for (const [index, client] of flood.entries()) client.end(index % 2 === 0 ? NONE_FRAME : '')
    await eventually(() => expect(limited.pending).toBe(1))
    gate.setOpen(true)
    owned((await connectAttested(url, { trustRoot })).socket)
    expect(gate.started).toHaveLength(3)
  })

  test('a client that says nothing is dropped at the time limit', async () => {
    const { port, refusals } = await serve({ attester, limits: { timeoutMs: 50 } })
    await closed(await dial(port))
    await eventually(() => expect(refusals).toMatchObject([{ code: 'HANDSHAKE_TIMEOUT' }]))
  })

  test.runIf(process.platform === 'linux')(
    'handshakes are limited for each peer and overall, until they end',
    async () => {
      const { port, url, refusals } = await serve({ attester, limits: { perPeer: 2, overall: 3 } })
      const idle = [await dial(port), await dial(port)]
      idle.push(await dial(port))
      await closed(idle.shift())
      idle.push(await dial(port, '127.0.0.2'))
      idle.push(await dial(port, '127.0.0.3'))
      // The peer that holds the most gives way, and once all hold as few, the oldest.
      await closed(idle.shift())
      idle.push(await dial(port, '127.0.0.4'))
      await closed(idle.shift())
      await eventually(() => expect(refusals).toHaveLength(3))
      expect(refusals.map(({ message }) => /limit of (.*)\./.exec(message)?.[1])).toEqual([
        '2 handshakes for one peer',
        '3 handshakes overall',
        '3 handshakes overall',
      ])
      await Promise.all(idle.map((socket) => closed(socket.end())))
      expect(await echo(owned((await connectAttested(url, { trustRoot })).socket), 'room')).toBe('room')
    },
  )

  test('silent connections from its own address do not keep a client from its handshake', async () => {
    const { port, url } = await serve({ attester, limits: { perPeer: 8 } })
    for (let opened = 0; opened < 12; opened++) await dial(port)
    expect(await echo(owned((await connectAttested(url, { trustRoot })).socket), 'in')).toBe('in')
  })

  test('garbage and resets, before or after the handshake, end only that connection', async () => {
    const { port, url, accepted } = await serve({ attester })
    await closed((await dial(port)).end('GET / HTTP/1.1\r\n\r\n'))
    ;(await dial(port)).resetAndDestroy()
    for (const abuse of ['garbage', 'reset']) {
      const raw = await dial(port)
      await echo(await dialTls(port, { socket: raw }), 'up')
      if (abuse === 'reset') raw.resetAndDestroy()
      else raw.write(Buffer.concat([Buffer.from('1703030020', 'hex'), Buffer.alloc(32)]))
      await closed(accepted.at(-1) as TLSSocket)
    }
    expect(await echo(owned((await connectAttested(url, { trustRoot })).socket), 'alive')).toBe('alive')
  })

  test('closing ends handshakes in progress and leaves established connections alone', async () => {
    const { port, server } = await serve({ attester })
    const [waiting, established] = [await dialTls(port, FLASHBOTS), await dialTls(port)]
    await echo(established, 'up')
    server.close()
    await Promise.all([closed(waiting), closed(await dial(port))])
    expect(await echo(established, 'open')).toBe('open')
  })

  test('an IPv6 peer counts by its /64, and a mapped IPv4 peer by its address', () => {
    const addresses = [
      '2001:db8::1',
      '2001:db8::ffff:1%eth0',
      '2001:db8:0:1::1',
      '::ffff:10.0.0.1',
      '10.0.0.1',
      '::ffff:10.0.0.2',
    ]
    const sources = addresses.map((address) => sourceOf(address))
    expect(sources.map((source) => sources.indexOf(source))).toEqual([0, 0, 2, 3, 3, 5])
  })
})
