import { randomBytes } from 'node:crypto'
import { expect, test, vi } from 'vitest'
import { attestEndpoint, connectAttested, createQuoter, peerOf } from '../../../attestation/index.js'
import { buildModuleLog } from '../../../attestation/module-log.js'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { frame, readFrame } from '../../../attestation/tls/frames.js'
import { issueListenerCertificate } from '../../../attestation/tls/listener-certificate.js'
import { encodeMessage } from '../../../attestation/tls/message.js'
import { connectionBinding } from '../../../attestation/tls/protocol.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { failure, LOG, simulated, WORKLOAD } from './fixtures.js'
import { gated } from './gated-platform.js'
import { closed, dialTls, echo, owned, serve } from './loopback.js'

// The server admits its own workload under its own root, so only the binding tells its evidence from a client's.
const { attester, platform, trust, trustRoot } = await simulated()
const workloadId = simulatedWorkloadId(LOG)
const clients = { ...trust, workloadId }
const FLASHBOTS = { ALPNProtocols: ['flashbots-ratls/1'] }
const identity = issueListenerCertificate('client', [])
const OWN_CERTIFICATE = { cert: toPem(identity.der), key: identity.privateKey.export({ format: 'pem', type: 'pkcs8' }) }

async function expectRefusal({ refusals, accepted }: Awaited<ReturnType<typeof serve>>, code: string): Promise<void> {
  await vi.waitFor(() => expect(refusals).toHaveLength(1), { timeout: 60_000 })
  expect([refusals[0]?.code, accepted]).toEqual([code, []])
}

test.each([1, 2] as const)(
  'two enclaves need only the root to attest to each other (layout %i)',
  async (messageLayout) => {
    const { url, accepted } = await serve({ attester, messageLayout, clients: { trustRoot, workloadId } })
    const { socket } = await connectAttested(url, { trustRoot, workloadId, attester })
    expect(await echo(owned(socket), 'hello')).toBe('hello')
    expect(peerOf(accepted[0])).toMatchObject({
      protocol: 'post-handshake',
      client: { type: 'dcap-tdx', attestation: { workloadId, modulesProven: true } },
    })
  },
)

test('programs without a module log attest to each other, given collateral', async () => {
  const bare = createQuoter(platform, { quotesPerSecond: 100 })
  const { socket, attestation } = await connectAttested((await serve({ attester: bare, clients })).url, {
    ...clients,
    attester: bare,
  })
  expect([attestation.modules, await echo(owned(socket), 'hello')]).toEqual([undefined, 'hello'])
})

test('a client that shows a certificate must bind its key', async () => {
  for (const publicKey of [identity.publicKey, null]) {
    const server = await serve({ attester, clients })
    const socket = await dialTls(server.port, { ...FLASHBOTS, ...OWN_CERTIFICATE })
    await readFrame(socket, 65_536)
    const evidence = await attester.quote(connectionBinding(socket, publicKey), 'test')
    socket.write(frame(encodeMessage({ type: 'dcap-tdx', evidence })))
    if (publicKey) expect(await echo(socket, 'in')).toBe('in')
    else await expectRefusal(server, 'BINDING_MISMATCH')
  }
})

test.each([
  ['with no certificate', FLASHBOTS, 1],
  ['with a certificate', { ...FLASHBOTS, ...OWN_CERTIFICATE }, 1],
  ['with its attachments', { ALPNProtocols: ['redoubt-ratls/1'] }, 2],
])("the server's own evidence, reflected %s, is refused", async (_, options, frames) => {
  const server = await serve({ attester, clients })
  const socket = await dialTls(server.port, options)
  for (let count = 0; count < frames; count++) socket.write(frame(await readFrame(socket, 1e6)))
  socket.write('GET / HTTP/1.1\r\n\r\n')
  await closed(socket)
  await expectRefusal(server, 'BINDING_MISMATCH')
})

test.each([
  ['plain TLS', {}, ''],
  ['plain TLS with a certificate', OWN_CERTIFICATE, ''],
  [
    'the certificate protocol without evidence',
    { ...OWN_CERTIFICATE, servername: randomBytes(32).toString('base64') },
    '',
  ],
  ['the message none', FLASHBOTS, '00000006106e6f6e6500'],
])('a client that tries %s gets nothing', async (_, options, hex) => {
  const server = await serve({ attester, clients })
  const socket = await dialTls(server.port, options)
  socket.write(Buffer.concat([Buffer.from(hex, 'hex'), Buffer.from('hello')]))
  await closed(socket)
  await expectRefusal(server, 'EVIDENCE_ABSENT')
})

test('a client with other software is told why it was refused', async () => {
  const other = await simulated({}, buildModuleLog({ ...WORKLOAD, modules: [] }))
  const server = await serve({ attester, clients: { trustRoot: other.trustRoot, workloadId } })
  const error = await failure(connectAttested(server.url, { trustRoot, attester: other.attester }))
  expect(error).toMatchObject({ code: 'CLIENT_REFUSED', message: expect.stringContaining('WORKLOAD_MISMATCH') })
  await expectRefusal(server, 'WORKLOAD_MISMATCH')
})

test.each(['post-handshake', 'certificate'] as const)(
  'a client without evidence can verify the listener, but not enter (%s)',
  async (protocol) => {
    const { url, accepted } = await serve({ attester, clients })
    expect((await attestEndpoint(url, { trustRoot, protocol })).attestation.workloadId).toBe(workloadId)
    expect((await failure(connectAttested(url, { trustRoot, protocol }))).code).toBe('CLIENT_EVIDENCE_REQUIRED')
    expect(accepted).toEqual([])
  },
)

test('a client makes no quote for a server that fails, or that wants none', async () => {
  const gate = gated(platform)
  const options = { trustRoot, attester: createQuoter(gate.platform, { quotesPerSecond: 100 }) }
  const mutual = await serve({ attester, clients })
  await failure(connectAttested(mutual.url, { ...options, workloadId: '00'.repeat(32) }))
  owned((await connectAttested((await serve({ attester })).url, options)).socket)
  expect(gate.started).toEqual([])
})

test('a server does not start with unpinned clients, nor on hardware with a simulated root', async () => {
  const register = { expected: '11'.repeat(48) }
  const pinned = { attestation_type: 'dcap-tdx', measurements: { 0: register, 1: register, 2: register, 3: register } }
  const weak = { attestation_type: 'dcap-tdx', measurements: { 4: register } }
  await serve({ attester, clients: { policy: [pinned], offline: true } })
  for (const unpinned of [{ trustRoot }, { policy: [weak] }, { policy: [pinned, weak] }]) {
    expect((await failure(serve({ attester, clients: unpinned }))).message).toContain('not pinned')
  }
  const hardware = createQuoter({ ...platform, name: 'tdx', simulated: false }, { quotesPerSecond: 1 })
  expect((await failure(serve({ attester: hardware, clients }))).message).toContain('real hardware')
})
