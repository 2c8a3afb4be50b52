// Flashbots' own programs on loopback, in their modes without hardware. None is asked to verify a quote, as that would
// send it to Intel, and none is left to detect its platform, as that would send it to a metadata service.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { createServer as createHttp2Server } from 'node:http2'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { measureImage } from 'redoubt/image'
import { describe, expect, onTestFinished, test } from 'vitest'
import { connectAttested, createAttestedFetch, guardPeerHeaders } from '../../attestation/index.js'
import { simulatedWorkloadId } from '../../attestation/simulator/tdx-simulator.js'
import { uki } from '../integration/image/small-images.js'
import { boot, eventually, manifestOf } from '../support/enclaves.js'
import { folderWith } from '../support/folders.js'
import { freePort } from '../support/free-port.js'
import { failure, LOG, simulated } from '../unit/attestation/fixtures.js'
import { listen, serve } from '../unit/attestation/loopback.js'

const { ATTESTED_TLS_PROXY_BIN = '', CVM_PROXY_DIR = '' } = process.env
const { platform, attester, trust } = await simulated()
const checks = { ...trust, workloadId: simulatedWorkloadId(LOG), offline: true }
const RTMR3 = LOG.register.toString('hex')

/** Starts a peer with an empty environment, and gives its address once it listens. */
async function start(program: string, ...args: string[]): Promise<string> {
  const port = await freePort()
  const child = spawn(program, [...args, '--listen-addr', `127.0.0.1:${port}`], { env: {}, stdio: 'ignore' })
  onTestFinished(() => void child.kill('SIGKILL'))
  await once(child, 'spawn')
  await eventually(async () => {
    const probe = connect(port, '127.0.0.1')
    await once(probe, 'connect')
    probe.destroy()
  })
  return `127.0.0.1:${port}`
}

/** Flashbots' dummy quote service, on our simulator. With `wrong`, it signs other report data than it was asked to. */
async function quoteService(wrong = false): Promise<string> {
  const server = createServer(async ({ url = '' }, response) => {
    const asked = Buffer.from(url.replace('/attest/', ''), 'hex')
    response.end(await platform.quote(Buffer.concat([wrong ? asked.reverse() : asked], 64)))
  })
  return `http://127.0.0.1:${await listen(server)}`
}

/** The peer reads each policy that `image measure` writes, and gives up on one that it cannot read. */
async function expectToReadPolicies(program: string, argsFor: (policy: string) => string[]): Promise<void> {
  const out = folderWith({ 'enclave.efi': uki() })
  const policy = join(out, 'policy.json')
  for (const options of [{ mrtd: ['11', '22'].map((byte) => byte.repeat(48)) }, { target: 'azure' }] as const) {
    await measureImage(out, { ...options, out })
    await start(program, ...argsFor(policy))
  }
  writeFileSync(policy, readFileSync(policy, 'utf8').replace('"expected": "', '"expected": "z'))
  const child = spawn(program, [...argsFor(policy), '--listen-addr', `127.0.0.1:${await freePort()}`], {
    env: {},
    stdio: 'ignore',
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  expect((await once(child, 'exit'))[0]).toBeGreaterThan(0)
}

async function describeRequest(request, response): Promise<void> {
  const { httpVersion, headers } = request
  response.end(JSON.stringify({ httpVersion, headers, body: await text(request) }))
}

const backEnd = async (): Promise<string> => `127.0.0.1:${await listen(createServer(describeRequest))}`

function ourServer(options: Parameters<typeof serve>[0]) {
  const [http1, http2] = [createServer(describeRequest), createHttp2Server(describeRequest)].map(guardPeerHeaders)
  return serve({ ...options, onConnection: (socket, peer) => (peer.http2 ? http2 : http1).emit('connection', socket) })
}

const post = async (address: string) => (await fetch(`http://${address}/`, { method: 'POST', body: 'order' })).json()

async function expectToReach(address: string, options: object, type: string): Promise<void> {
  const fetch = createAttestedFetch({ ...checks, ...options })
  onTestFinished(fetch.close)
  const response = await fetch(`https://${address}/`, { method: 'POST', body: 'order' })
  expect(await response.json()).toMatchObject({ body: 'order' })
  expect(response.headers.get('x-flashbots-attestation-type')).toBe(type)
}

describe.skipIf(!ATTESTED_TLS_PROXY_BIN)('attested-tls-proxy', () => {
  /** Its collateral service is one of ours all the same, and must not be asked. */
  async function verifyNothing(): Promise<string[]> {
    const asked: unknown[] = []
    const pccs = createServer(({ url }, response) => response.writeHead(404).end(String(asked.push(url))))
    onTestFinished(() => expect(asked).toEqual([]))
    return ['--allowed-remote-attestation-type', 'none', '--pccs-url', `http://127.0.0.1:${await listen(pccs)}`]
  }
  const attesting = (role: string, service?: string): string[] =>
    service
      ? [`--${role}-attestation-type`, 'dcap-tdx', '--dev-dummy-dcap', service]
      : [`--${role}-attestation-type`, 'none']
  const theirServer = async (service?: string) =>
    start(
      ATTESTED_TLS_PROXY_BIN,
      'server',
      await backEnd(),
      ...(await verifyNothing()),
      ...attesting('server', service),
    )
  const theirClient = async (url: string, service?: string) =>
    start(
      ATTESTED_TLS_PROXY_BIN,
      'client',
      url,
      '--allow-self-signed',
      ...(await verifyNothing()),
      ...attesting('client', service),
    )

  test.each([false, true])("our client verifies its server's binding, and gets through (HTTP/2: %s)", async (http2) => {
    const address = await theirServer(await quoteService())
    const { socket } = await connectAttested(address, { ...checks, http2 })
    socket.destroy()
    expect(socket.alpnProtocol).toBe(`flashbots-ratls/1+${http2 ? 'h2' : 'http/1.1'}`)
    await expectToReach(address, { http2 }, 'dcap-tdx')
  })

  test("its server reads our client's message with evidence in it", async () => {
    const fetch = createAttestedFetch({ ...checks, attester })
    onTestFinished(fetch.close)
    const { headers } = await (await fetch(`https://${await theirServer(await quoteService())}`)).json()
    expect(headers['x-flashbots-attestation-type']).toBe('dcap-tdx')
  })

  test('our client refuses its server with no quote, or with one over other data', async () => {
    expect((await failure(connectAttested(await theirServer(), checks))).code).toBe('EVIDENCE_ABSENT')
    const wrong = await theirServer(await quoteService(true))
    expect((await failure(connectAttested(wrong, checks))).code).toBe('BINDING_MISMATCH')
  })

  test.each([false, true])("our server verifies its client's binding, and serves it (HTTP/2: %s)", async (http2) => {
    const { url } = await ourServer({ attester: undefined, http2, clients: checks })
    const { httpVersion, headers, body } = await post(await theirClient(url, await quoteService()))
    expect([httpVersion, body]).toEqual([http2 ? '2.0' : '1.1', 'order'])
    expect(JSON.parse(headers['x-flashbots-measurement'])[4]).toBe(RTMR3)
  })

  test("it reads an image's policy", async () => {
    const [target, [, , ...pccs]] = [await backEnd(), await verifyNothing()]
    await expectToReadPolicies(ATTESTED_TLS_PROXY_BIN, (policy) => [
      'server',
      target,
      ...pccs,
      ...attesting('server'),
      '--measurements-file',
      policy,
    ])
  })

  test("its client reaches the runtime's control port", async () => {
    const enclave = await boot(manifestOf({}), { platform: 'none' })
    const response = await fetch(`http://${await theirClient(enclave.endpoints.control)}/health`)
    expect([(await response.json()).ok, response.headers.get('x-flashbots-attestation-type')]).toEqual([true, 'none'])
  })
})

describe.skipIf(!CVM_PROXY_DIR)('cvm-reverse-proxy', () => {
  const attesting = (role: string, service?: string): string[] =>
    service
      ? [`--${role}-attestation-type`, 'dummy', '--dev-dummy-dcap', service]
      : [`--${role}-attestation-type`, 'none']
  const theirServer = async (service?: string) =>
    start(
      join(CVM_PROXY_DIR, 'proxy-server'),
      '--target-addr',
      `http://${await backEnd()}`,
      ...attesting('server', service),
    )
  const theirClient = (url: string, service?: string) =>
    start(join(CVM_PROXY_DIR, 'proxy-client'), '--target-addr', url, ...attesting('client', service))
  const options = { ...checks, protocol: 'certificate' } as const

  test("our client verifies its server's binding, and gets through", async () => {
    await expectToReach(await theirServer(await quoteService()), options, 'qemu-tdx')
  })

  test('our client refuses its server with no quote, with one over other data, or in the other protocol', async () => {
    const [none, wrong] = [await theirServer(), await theirServer(await quoteService(true))]
    expect((await failure(connectAttested(none, options))).code).toBe('EVIDENCE_ABSENT')
    expect((await failure(connectAttested(wrong, options))).code).toBe('BINDING_MISMATCH')
    expect((await failure(connectAttested(none, checks))).code).toMatch(/NOT_ATTESTED_TLS|CONNECTION_FAILED/)
  })

  test("its client takes the runtime's attested certificate, and reads /cert", async () => {
    const enclave = await boot(manifestOf({}))
    const response = await fetch(`http://${await theirClient(enclave.endpoints.control)}/cert`)
    expect(await response.text()).toBe((await enclave.fetch('/v1/certificate')).text)
  })

  test("our server verifies its client's binding, and serves it", async () => {
    const { url } = await ourServer({ attester, clients: checks })
    const { headers, body } = await post(await theirClient(url, await quoteService()))
    expect([headers['x-flashbots-attestation-type'], body]).toEqual(['qemu-tdx', 'order'])
    expect(JSON.parse(headers['x-flashbots-measurement'])[4]).toBe(RTMR3)
  })

  test('our server refuses its client with a quote over other data', async () => {
    const { url, refusals, accepted } = await ourServer({ attester, clients: checks })
    expect((await fetch(`http://${await theirClient(url, await quoteService(true))}`)).status).toBe(502)
    expect([refusals[0]?.code, accepted]).toEqual(['BINDING_MISMATCH', []])
  })
})
