import { X509Certificate } from 'node:crypto'
import { QuoteVerifier } from '@phala/dcap-qvl'
import { afterEach, describe, expect, test, vi } from 'vitest'
import {
  createVerifier,
  PolicyError,
  RefusalError,
  type TdxSimulatorOptions,
  VerificationError,
  type VerifyOptions,
  verifyEvidence,
} from '../../../attestation/index.js'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { failure, flipped, json, LOG, simulated } from './fixtures.js'

const DAY = 86_400_000
const OTHER_ID = `0x${'ee'.repeat(32)}`
const healthy = await simulated()

afterEach(() => vi.useRealTimers())

describe('simulated evidence', () => {
  test.each([4, 5] as const)('of version %i verifies under its own root, and says so', async (version) => {
    const { quote, trust } = await simulated({ version })
    const result = await verifyEvidence(quote, trust)
    expect(result).toMatchObject({
      ok: true,
      platform: 'tdx',
      simulated: true,
      debug: false,
      pinned: false,
      tcbStatus: 'UpToDate',
      advisoryIds: [],
      reportData: `0x${'07'.repeat(64)}`,
      workloadId: simulatedWorkloadId(LOG),
      registers: { rtmr3: `0x${LOG.register.toString('hex')}` },
      quote: { version, length: quote.length },
    })
    expect(JSON.parse(JSON.stringify(result))).toStrictEqual(result)
  })

  test.each([4, 5] as const)('of version %i is also accepted by @phala/dcap-qvl', async (version) => {
    const { quote, collateral, trustRoot } = await simulated({ version })
    const peer = QuoteVerifier.newWithRootCa(new X509Certificate(trustRoot).raw)
    expect(peer.verify(quote, collateral, Math.floor(Date.now() / 1000)).status).toBe('UpToDate')
  })

  test('has certificates that OpenSSL chains to the root', () => {
    const blocks = healthy.quote.toString('latin1').match(/-----BEGIN[^-]+-----[^-]+-----END CERTIFICATE-----/g) ?? []
    const chain = blocks.map((pem) => new X509Certificate(pem))
    expect(chain.map(({ ca }) => ca)).toEqual([false, true, true])
    for (const [index, certificate] of chain.entries()) {
      const issuer = chain[index + 1] ?? new X509Certificate(healthy.trustRoot)
      expect([certificate.checkIssued(issuer), certificate.verify(issuer.publicKey)]).toEqual([true, true])
    }
  })

  test('is refused without its root, with advice to pass it', async () => {
    const error = await failure<RefusalError>(verifyEvidence(healthy.quote))
    expect(error).toMatchObject({ code: 'ROOT_UNTRUSTED', message: expect.stringContaining('--trust-root') })
    expect(error.established).toEqual({})
  })

  test('still verifies after the enclave has run for a year', async () => {
    const { platform, quote, trustRoot } = await simulated()
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 365 * DAY })
    expect((await verifyEvidence(quote, { ...platform.endorsements(), trustRoot })).ok).toBe(true)
  })
})

describe('refusals that no option lifts', () => {
  const lenient = { allowDebug: true, allowTcb: ['OutOfDate', 'OutOfDateConfigurationNeeded'] }

  test.each<[TdxSimulatorOptions, string, string]>([
    [{ revoked: 'pck' }, 'CERTIFICATE_REVOKED', 'PCK Certificate'],
    [{ revoked: 'pck-ca' }, 'CERTIFICATE_REVOKED', 'Platform CA'],
    [{ revoked: 'tcb-signer' }, 'CERTIFICATE_REVOKED', 'TCB Signing'],
    [{ revoked: 'platform' }, 'TCB_REVOKED', 'The platform is Revoked'],
    [{ revoked: 'module' }, 'TCB_REVOKED', 'The TDX module is Revoked'],
    [{ revoked: 'qe' }, 'TCB_REVOKED', 'The quoting enclave is Revoked'],
    [{ revoked: 'qe', relaunch: true }, 'TCB_REVOKED', 'The quoting enclave is Revoked'],
    [{ revoked: 'platform', relaunch: true }, 'TCB_REVOKED', 'The platform is Revoked'],
    [{ expired: 'pck' }, 'CERTIFICATE_EXPIRED', 'PCK Certificate'],
    [{ expired: 'tcb-signer' }, 'CERTIFICATE_EXPIRED', 'TCB Signing'],
    [{ expired: 'root-crl' }, 'CRL_EXPIRED', 'root CA CRL'],
    [{ expired: 'pck-crl' }, 'CRL_EXPIRED', 'PCK CRL'],
    [{ expired: 'tcb-info' }, 'COLLATERAL_EXPIRED', 'TCB info'],
    [{ expired: 'qe-identity' }, 'COLLATERAL_EXPIRED', 'QE identity'],
  ])('%j gives %s, the first time and the second', async (options, code, words) => {
    const { quote, trust } = await simulated(options)
    const verifier = createVerifier({ ...trust, ...lenient })
    for (const _ of [1, 2]) {
      const error = await failure(verifier.verify(quote))
      expect(error).toBeInstanceOf(VerificationError)
      expect(error).toMatchObject({ code, message: expect.stringContaining(words) })
    }
  })

  test('a bad signature is found even when the quoting enclave is revoked, and establishes nothing', async () => {
    const { quote, trust } = await simulated({ revoked: 'qe' })
    const error = await failure<RefusalError>(verifyEvidence(flipped(quote, 200), trust))
    expect([error.code, error.established]).toEqual(['QUOTE_SIGNATURE', {}])
  })

  test('collateral from the future is refused', async () => {
    const at = new Date(Date.now() - 2 * DAY)
    expect((await failure(verifyEvidence(healthy.quote, { ...healthy.trust, at }))).code).toBe('NOT_YET_VALID')
  })

  test.each([
    ['cut short', healthy.quote.subarray(0, 700), 'QUOTE_MALFORMED', 'cut short'],
    ['empty', Buffer.alloc(0), 'EVIDENCE_MALFORMED', 'it is empty'],
    ['too large', Buffer.concat([healthy.quote], 100_000), 'QUOTE_MALFORMED', 'limit is 65536'],
    ['from SGX', flipped(healthy.quote, 4, 0x81), 'EVIDENCE_UNSUPPORTED', 'an Intel SGX quote'],
    ['of version 3', flipped(healthy.quote, 0, 7), 'QUOTE_UNSUPPORTED', 'version is 3'],
    ['JSON of another shape', json({ quote: 1 }), 'EVIDENCE_MALFORMED', 'it is JSON, but neither'],
    ['of a later format', json({ format: 2, platform: 'tdx' }), 'EVIDENCE_UNSUPPORTED', 'format 2'],
  ])('evidence that is %s is refused', async (_, bytes, code, words) => {
    const error = await failure(verifyEvidence(bytes, healthy.trust))
    expect(error).toBeInstanceOf(VerificationError)
    expect(error).toMatchObject({ code, message: expect.stringContaining(words) })
  })
})

describe('policy', () => {
  test.each<[TdxSimulatorOptions, string, string]>([
    [{ outOfDate: true }, 'OutOfDate', 'SGX component 0 is 4; the newest level needs 6'],
    [{ outOfDate: 'module' }, 'OutOfDate', 'The TDX module is OutOfDate: its SVN is 4; the newest level needs 6'],
    [{ outOfDate: 'module', version: 5 }, 'OutOfDate', 'SIMULATED-SA-MODULE'],
    [{ outOfDate: 'qe' }, 'OutOfDate', 'SIMULATED-SA-QE'],
    [{ configurationNeeded: true }, 'ConfigurationNeeded', 'The platform'],
    [{ configurationNeeded: true, outOfDate: 'qe' }, 'OutOfDateConfigurationNeeded', 'quoting enclave'],
    [{ configurationNeeded: true, outOfDate: 'module' }, 'OutOfDateConfigurationNeeded', 'TDX module'],
    [{ relaunch: true }, 'TDRelaunchAdvised', 'Relaunch'],
    [{ relaunch: true, configurationNeeded: true }, 'TDRelaunchAdvisedConfigurationNeeded', 'Relaunch'],
    [{ relaunch: true, outOfDate: 'qe' }, 'OutOfDate', 'Update the host'],
    [{ relaunch: true, outOfDate: 'platform' }, 'OutOfDate', 'Update the host'],
  ])('%j is %s, which passes only when named', async (options, tcbStatus, words) => {
    const { quote, trust } = await simulated(options)
    const error = await failure(verifyEvidence(quote, { ...trust, allowTcb: ['SWHardeningNeeded'] }))
    expect(error).toBeInstanceOf(PolicyError)
    expect(error).toMatchObject({ code: 'TCB_NOT_ALLOWED', established: { tcbStatus } })
    expect(error.message).toContain(words)
    expect((await verifyEvidence(quote, { ...trust, allowTcb: [tcbStatus] })).tcbStatus).toBe(tcbStatus)
  })

  test("each part's level is reported with its date and advisories", async () => {
    const { quote, trust } = await simulated({ outOfDate: 'module' })
    const { tcb, advisoryIds } = await verifyEvidence(quote, { ...trust, allowTcb: ['OutOfDate'] })
    expect(tcb.module).toEqual({ status: 'OutOfDate', date: '2024-01-01T00:00:00Z', advisoryIds })
    expect([tcb.platform.status, tcb.qe.status, advisoryIds]).toEqual(['UpToDate', 'UpToDate', ['SIMULATED-SA-MODULE']])
  })

  test.each<[TdxSimulatorOptions, VerifyOptions, VerifyOptions, string, object]>([
    [{ debug: true }, {}, { allowDebug: true }, 'DEBUG_NOT_ALLOWED', { debug: true }],
    [{ septVeDisable: false }, { requireSeptVeDisable: true }, {}, 'SEPT_VE_ENABLED', { septVeDisable: false }],
    [{ serviceTd: true }, { refuseServiceTd: true }, {}, 'SERVICE_TD_BOUND', { serviceTdBound: true }],
  ])('%j is refused under %j and accepted under %j', async (options, strict, lenient, code, fact) => {
    const { quote, trust } = await simulated(options)
    expect(await failure(verifyEvidence(quote, { ...trust, ...strict }))).toMatchObject({ code, established: fact })
    expect(await verifyEvidence(quote, { ...trust, ...lenient })).toMatchObject(fact)
  })

  test('a workload ID pins in either case, alone or in a list', async () => {
    const id = simulatedWorkloadId(LOG)
    for (const workloadId of [id, id.slice(2).toUpperCase(), [OTHER_ID, id]]) {
      expect((await verifyEvidence(healthy.quote, { ...healthy.trust, workloadId })).pinned).toBe(true)
    }
    const error = await failure(verifyEvidence(healthy.quote, { ...healthy.trust, workloadId: OTHER_ID }))
    expect(error).toMatchObject({ code: 'WORKLOAD_MISMATCH', established: { workloadId: id } })
  })
})

describe('options', () => {
  test.each<[object, string, string]>([
    [{ collateral: undefined }, 'COLLATERAL_MISSING', 'FMSPC 0x53494d000000'],
    [{ collateral: '{"tcb_info":' }, 'COLLATERAL_FORMAT', 'not JSON'],
    [{ collateral: { ...healthy.collateral, pck_crl: undefined } }, 'COLLATERAL_FORMAT', 'pck_crl'],
    [{ allowTcb: ['Revoked'] }, 'OPTION_INVALID', 'never'],
    [{ allowTcb: ['outofdate'] }, 'OPTION_INVALID', 'OutOfDate'],
    [{ workloadId: [] }, 'OPTION_INVALID', 'empty'],
    [{ workloadId: '' }, 'OPTION_INVALID', '32 bytes'],
    [{ workloadID: OTHER_ID }, 'OPTION_INVALID', 'workloadID'],
    [{ allowDebug: 'false' }, 'OPTION_INVALID', 'allowDebug'],
    [{ at: new Date(Number.NaN) }, 'OPTION_INVALID', 'Date'],
    [{ trustRoot: './root.pem' }, 'OPTION_INVALID', 'PEM'],
    [{ nonce: '' }, 'BINDING_INVALID', '1 to 64'],
  ])('case %# could not be checked, which is not a refusal', async (options, code, words) => {
    const error = await failure(verifyEvidence(healthy.quote, { ...healthy.trust, ...options }))
    expect(error).not.toBeInstanceOf(RefusalError)
    expect(error).toMatchObject({ code, message: expect.stringContaining(words) })
  })

  test('collateral and root are read as editors and dcap-qvl write them', async () => {
    const text = JSON.stringify(healthy.collateral, null, 2)
    const trustRoot = Buffer.from(`\uFEFF${healthy.trustRoot.replaceAll('\n', '\r\n')}`)
    const withArray = { ...healthy.collateral, pck_crl: [...Buffer.from(healthy.collateral.pck_crl, 'hex')] }
    for (const collateral of [text, Buffer.from(text), Buffer.from(`\uFEFF${text}`, 'utf16le'), withArray]) {
      expect((await verifyEvidence(healthy.quote, { collateral, trustRoot })).ok).toBe(true)
    }
  })

  test('an evidence document brings its own collateral, and answers only its own nonce', async () => {
    const { attester, trustRoot } = healthy
    const document = json(await attester.evidenceDocument('0xc0ffee', 'test'))
    expect((await verifyEvidence(document, { trustRoot, nonce: Buffer.from('c0ffee', 'hex') })).modules).toHaveLength(2)
    expect((await failure(verifyEvidence(document, { trustRoot, nonce: 'c0ffef' }))).code).toBe('BINDING_MISMATCH')
    const { collateral } = await simulated()
    expect((await failure(verifyEvidence(document, { trustRoot, collateral }))).code).toBe('ROOT_UNTRUSTED')
  })
})

describe('a verifier that has accepted a quote', () => {
  async function warm() {
    const enclave = await simulated()
    const verifier = createVerifier(enclave.trust)
    return { ...enclave, verifier, first: await verifier.verify(enclave.quote) }
  }

  test('refuses it under any other root', async () => {
    const { verifier, quote } = await warm()
    expect((await failure(verifier.verify(quote, { trustRoot: healthy.trustRoot }))).code).toBe('ROOT_UNTRUSTED')
    const { collateral, trustRoot } = healthy
    await verifier.verify(healthy.quote, { collateral, trustRoot })
    expect((await failure(verifier.verify(quote, { collateral }))).code).toBe('ROOT_UNTRUSTED')
  })

  test('notices a change to the collateral object', async () => {
    const { verifier, quote, collateral } = await warm()
    collateral.tcb_info = collateral.tcb_info.replace('Revoked', 'UpToDate')
    expect((await failure(verifier.verify(quote))).code).toBe('COLLATERAL_INVALID')
  })

  test('checks the dates and the signature again', async () => {
    const { verifier, quote } = await warm()
    expect((await failure(verifier.verify(quote, { at: new Date(Date.now() + 31 * DAY) }))).code).toBe('CRL_EXPIRED')
    expect((await failure(verifier.verify(flipped(quote, 600)))).code).toBe('QUOTE_SIGNATURE')
  })

  test('shares no memory with its caller', async () => {
    const { verifier, quote, first } = await warm()
    const [copy, expected] = [Buffer.from(quote), structuredClone(first)]
    quote.fill(0)
    first.tcb.platform.advisoryIds.push('invented')
    expect(await verifier.verify(copy)).toEqual(expected)
  })

  test('keeps its pin when a call leaves the option undefined', async () => {
    const verifier = createVerifier({ ...healthy.trust, workloadId: OTHER_ID })
    expect((await failure(verifier.verify(healthy.quote, { workloadId: undefined }))).code).toBe('WORKLOAD_MISMATCH')
  })
})
