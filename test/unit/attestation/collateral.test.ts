import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { createVerifier, RefusalError, verifyEvidence } from '../../../attestation/index.js'
import { createAuthority } from '../../../attestation/simulator/authority.js'
import { issueCollateral } from '../../../attestation/simulator/collateral.js'
import { simulateUnder } from '../../../attestation/simulator/tdx-simulator.js'
import { collateralService, repliesOf } from '../../support/collateral-service.js'
import { folderWith } from '../../support/folders.js'
import { failure, LOG, simulated } from './fixtures.js'

const DAY = 86_400_000

async function served() {
  const machine = await simulated()
  const service = await collateralService(machine.collateral)
  return { ...machine, service, options: { trustRoot: machine.trustRoot, pccs: service.url } }
}

test("collateral is fetched for the quote's own machine, and a verifier fetches it once", async () => {
  const { quote, service, options } = await served()
  const verifier = createVerifier({ ...options, pccs: `${service.url}/sgx/certification/v4/` })
  const [{ fmspc }] = await Promise.all([1, 2, 3].map(() => verifier.verify(quote)))
  await verifier.verify(quote)
  expect(service.requests.sort()).toEqual([
    '/sgx/certification/v4/pckcrl?ca=platform&encoding=der',
    '/sgx/certification/v4/rootcacrl',
    '/tdx/certification/v4/qe/identity',
    `/tdx/certification/v4/tcb?fmspc=${fmspc.slice(2).toUpperCase()}`,
  ])
})

test('offline never connects, and neither does evidence under a foreign root', async () => {
  const { quote, service, options } = await served()
  const error = await failure(verifyEvidence(quote, { ...options, offline: true }))
  expect([error.code, error instanceof RefusalError]).toEqual(['COLLATERAL_MISSING', false])
  expect((await failure(verifyEvidence((await simulated()).quote, options))).code).toBe('ROOT_UNTRUSTED')
  expect(service.requests).toEqual([])
})

test('the cache on disk serves until nextUpdate, also offline, and a damaged one is fetched again', async () => {
  const { quote, service, options } = await served()
  const cache = folderWith()
  const { tcb } = await verifyEvidence(quote, { ...options, cache })
  await verifyEvidence(quote, { ...options, cache })
  const offline = (at) => verifyEvidence(quote, { ...options, cache, offline: true, at: new Date(at) })
  expect((await offline(tcb.expires)).ok).toBe(true)
  expect((await failure(offline(Date.parse(tcb.expires) + 1))).code).toBe('COLLATERAL_MISSING')
  expect(service.requests).toHaveLength(4)

  const file = join(cache, readdirSync(cache)[0])
  writeFileSync(file, readFileSync(file, 'utf8').replace('OutOfDate', 'UpToDate'))
  await verifyEvidence(quote, { ...options, cache })
  expect(service.requests).toHaveLength(8)
})

test('day-old collateral is fetched again, and still serves while the service is down', async () => {
  const { quote, service, options } = await served()
  const cache = folderWith()
  await verifyEvidence(quote, { ...options, cache })
  const file = join(cache, readdirSync(cache)[0])
  writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, 'utf8')), fetchedAt: Date.now() - 2 * DAY }))
  service.intercept = (_, response) => response.writeHead(403).end()
  expect((await verifyEvidence(quote, { ...options, cache })).ok).toBe(true)
  expect(service.requests.length).toBeGreaterThan(4)
})

test('a busy, resetting or silent service is tried again', async () => {
  const { quote, service, options } = await served()
  const faults = [(response) => response.writeHead(503).end(), (response) => response.destroy(), () => 'silent']
  service.intercept = (_, response) => faults.pop()?.(response)
  expect((await verifyEvidence(quote, { ...options, fetchTimeoutMs: 2000 })).ok).toBe(true)
  expect(service.requests.length).toBeGreaterThanOrEqual(7)
})

test.each([
  [
    'does not know the machine',
    (response) => response.writeHead(404).end(),
    /tcb\?fmspc=\w+: it answered 404.*attempt 1/,
  ],
  ['never answers', () => 'silent', /did not answer within 500 ms \(attempt 3\)/],
  ['answers without end', (response) => response.end(Buffer.alloc(5 * 2 ** 20)), /over the limit of 4194304 bytes/],
])('a service that %s is named, and nothing is decided', async (_, fault, message) => {
  const { quote, service, options } = await served()
  service.intercept = (request, response) => request.url.includes('fmspc') && fault(response)
  const error = await failure(verifyEvidence(quote, { ...options, fetchTimeoutMs: 500 }))
  expect(error).toMatchObject({ code: 'COLLATERAL_UNAVAILABLE', message: expect.stringMatching(message) })
  expect(error).not.toBeInstanceOf(RefusalError)
})

test('a failure is repeated for a moment, without asking the service again', async () => {
  const { quote, service, options } = await served()
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() })
  onTestFinished(() => void vi.useRealTimers())
  const verifier = createVerifier(options)
  const asked = () => service.requests.filter((path) => path.includes('fmspc')).length
  service.intercept = (request, response) => request.url.includes('fmspc') && response.writeHead(404).end()
  for (const _ of [1, 2, 3]) expect((await failure(verifier.verify(quote))).code).toBe('COLLATERAL_UNAVAILABLE')
  expect(asked()).toBe(1)
  service.intercept = () => false
  vi.setSystemTime(Date.now() + 2000)
  expect((await verifier.verify(quote)).ok).toBe(true)
})

test('forged collateral from a service is refused, and is not cached', async () => {
  const { quote, service, options, collateral } = await served()
  service.collateral = { ...collateral, tcb_info: collateral.tcb_info.replace('OutOfDate', 'UpToDate') }
  const cache = folderWith()
  expect((await failure(verifyEvidence(quote, { ...options, cache }))).code).toBe('COLLATERAL_INVALID')
  expect(readdirSync(cache)).toEqual([])
})

test("a named service is believed over the enclave's own collateral", async () => {
  const authority = createAuthority({})
  const platform = simulateUnder(authority, {})
  await platform.measure(LOG)
  const evidence = Buffer.from(await platform.quote(Buffer.alloc(64))).toString('hex')
  const document = { format: 1, platform: 'sim-tdx', eventLog: LOG.text, evidence, ...platform.endorsements() }
  const service = await collateralService(issueCollateral(authority, { revoked: 'pck' }, Date.now()))
  const { trustRoot } = platform
  const outside = vi.spyOn(globalThis, 'fetch')
  expect((await verifyEvidence(document, { trustRoot })).ok).toBe(true)
  expect(outside).not.toHaveBeenCalled()
  outside.mockRestore()
  expect((await failure(verifyEvidence(document, { trustRoot, pccs: service.url }))).code).toBe('CERTIFICATE_REVOKED')
})

test("Intel's replies serve as collateral: saved with their headers, or as bodies beside the signing chain", async () => {
  const { quote, trustRoot, collateral } = await simulated()
  const replies = Object.values(repliesOf(collateral))
  const withHeaders = replies.map(({ headers, body }) => {
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`)
    return Buffer.concat([Buffer.from(`HTTP/1.1 200 OK\r\n${lines.join('')}\r\n`), Buffer.from(body)])
  })
  const [tcb, qe, pckCrl, rootCrl] = replies.map(({ body }) => body)
  const pemCrl = `-----BEGIN X509 CRL-----\n${pckCrl.toString('base64')}\n-----END X509 CRL-----\n`
  const bodies = [
    JSON.stringify(JSON.parse(tcb), null, 2),
    qe,
    pemCrl,
    Buffer.from(rootCrl, 'hex'),
    collateral.tcb_info_issuer_chain,
  ]
  for (const files of [withHeaders, bodies.toReversed()]) {
    expect((await verifyEvidence(quote, { trustRoot, collateral: files })).tcbStatus).toBe('UpToDate')
  }
  const error = await failure(verifyEvidence(quote, { trustRoot, collateral: tcb }))
  expect(error.message).toContain('it lacks the QE identity, the TCB signing chain, the PCK CRL, the root CA CRL')
})
