import { describe, expect, test } from 'vitest'
import { parseCcel, replayCcel } from '../../attestation/event-logs/ccel.js'
import {
  createTdxSimulator,
  createVerifier,
  type Established,
  PolicyError,
  RefusalError,
  type TdxCollateral,
  VerificationError,
  verifyEvidence,
} from '../../attestation/index.js'
import { parseQuote } from '../../attestation/tdx/quote.js'
import { failure, flipped } from '../unit/attestation/fixtures.js'
import { readVector, readVectorJson } from './vectors.js'

type Case = { id: string; at: number; files: { quote: string; collateral: string }; expected: Record<string, unknown> }

const { cases } = readVectorJson<{ cases: Case[] }>('tdx', 'index.json')

function load(id: string) {
  const { files, at } = cases.find((candidate) => candidate.id === id) as Case
  const collateral = readVectorJson<TdxCollateral>('tdx', files.collateral)
  return { quote: readVector('tdx', files.quote), options: { collateral, at: new Date(at * 1000) } }
}

/** A result under the vectors' names. */
function fieldsOf({ registers, tcb, quote, ...facts }: Established, fileLength: number): Record<string, unknown> {
  const bare = (hex: string | undefined): string | undefined => hex?.slice(2)
  return {
    signaturesAndCollateralValid: registers !== undefined,
    tcbStatus: facts.tcbStatus ?? null,
    advisoryIds: facts.advisoryIds,
    platformStatus: tcb?.platform.status,
    moduleStatus: tcb && (tcb.module?.status ?? null),
    qeStatus: tcb?.qe.status,
    debug: facts.debug,
    septVeDisable: facts.septVeDisable,
    serviceTdBound: facts.serviceTdBound,
    version: quote?.version,
    bodyType: quote?.bodyType,
    quoteLength: quote?.length,
    trailingBytes: quote && fileLength - quote.length,
    teeTcbSvn: bare(registers?.teetcbsvn),
    teeTcbSvn2: bare(registers?.teetcbsvn2),
    mrServiceTd: bare(registers?.mrservicetd),
    mrSeam: bare(registers?.mrseam),
    tdAttributes: bare(registers?.tdattributes),
    xfam: bare(registers?.xfam),
    mrtd: bare(registers?.mrtd),
    mrConfigId: bare(registers?.mrconfigid),
    mrOwner: bare(registers?.mrowner),
    mrOwnerConfig: bare(registers?.mrownerconfig),
    rtmr0: bare(registers?.rtmr0),
    rtmr1: bare(registers?.rtmr1),
    rtmr2: bare(registers?.rtmr2),
    rtmr3: bare(registers?.rtmr3),
    reportData: bare(facts.reportData),
    fmspc: bare(facts.fmspc),
  }
}

describe('real quotes', () => {
  test('there are twelve cases', () => expect(cases).toHaveLength(12))

  test.each(cases)('$id gives every expected field', async ({ id, expected: { error, ...expected } }) => {
    const { quote, options } = load(id)
    const attempt = verifyEvidence(quote, { ...options, allowDebug: true, allowTcb: ['OutOfDate'] })
    const refusal = error ? await failure<RefusalError>(attempt) : undefined
    const facts = refusal ? refusal.established : await attempt
    expect(refusal?.code).toBe(error && { 'no-matching-tcb-level': 'TCB_NO_LEVEL' }[error as string])
    expect(fieldsOf(facts, quote.length)).toEqual(expected)
    expect(facts.simulated).toBe(false)
  })

  test.each(cases)('$id passes by default only if it is up to date and not in debug mode', async ({ id, expected }) => {
    const { quote, options } = load(id)
    const outcome = await verifyEvidence(quote, options).then(
      () => 'accepted',
      (error: RefusalError) => error.code,
    )
    const byStatus = { UpToDate: 'accepted', OutOfDate: 'TCB_NOT_ALLOWED', null: 'TCB_NO_LEVEL' }
    expect(outcome).toBe(expected.debug ? 'DEBUG_NOT_ALLOWED' : byStatus[expected.tcbStatus as 'UpToDate'])
  })

  test('one verifier gives the same answers for all of them, twice over', async () => {
    const verifier = createVerifier()
    for (const { id } of [...cases, ...cases]) {
      const { quote, options } = load(id)
      const outcome = (attempt: Promise<unknown>) =>
        attempt.catch((error: RefusalError) => [error.code, error.established])
      expect(await outcome(verifier.verify(quote, options))).toEqual(await outcome(verifyEvidence(quote, options)))
    }
  })

  test('a machine below every level is told which component is too low', async () => {
    const { quote, options } = load('v5-azure-no-tcb-level')
    const { message } = await failure(verifyEvidence(quote, options))
    expect(message).toContain('SGX component 7 is 3; the lowest level Intel lists needs 5')
  })

  test('a service TD is refused only on request', async () => {
    const { quote, options } = load('v5-service-td-uptodate')
    expect(await failure(verifyEvidence(quote, { ...options, refuseServiceTd: true }))).toBeInstanceOf(PolicyError)
  })

  test("another machine's collateral is refused", async () => {
    const { quote } = load('v4-uptodate')
    expect((await failure(verifyEvidence(quote, load('v5-service-td-uptodate').options))).code).toBe(
      'COLLATERAL_MISMATCH',
    )
  })

  test("a trust root replaces Intel's, unless it is Intel's", async () => {
    const { quote, options } = load('v4-uptodate')
    const { trustRoot } = createTdxSimulator()
    expect((await failure(verifyEvidence(quote, { ...options, trustRoot }))).code).toBe('ROOT_UNTRUSTED')
    const chain = options.collateral.tcb_info_issuer_chain
    const intel = chain.slice(chain.lastIndexOf('-----BEGIN'))
    expect((await verifyEvidence(quote, { ...options, trustRoot: intel })).simulated).toBe(false)
  })

  test('a verifier that has accepted a quote refuses it once the collateral has expired', async () => {
    const { quote, options } = load('v4-uptodate')
    const verifier = createVerifier(options)
    const expires = Date.parse((await verifier.verify(quote)).tcb.expires)
    await verifier.verify(quote, { at: new Date(expires) })
    expect((await failure(verifier.verify(quote, { at: new Date(expires + 1) }))).code).toMatch(/_EXPIRED$/)
  })
})

describe.each(['v4-uptodate', 'v5-uptodate'])('changing one bit in each byte of %s', (id) => {
  const { quote, options } = load(id)
  const verifier = createVerifier(options)
  const bitFor = (offset: number): number => 1 << (offset % 8)
  const ways = [
    { way: 'with nothing cached', verify: verifyEvidence },
    { way: 'by a verifier that knows the original', verify: verifier.verify },
  ]

  async function isAccepted(attempt: Promise<unknown>): Promise<boolean> {
    try {
      await attempt
      return true
    } catch (error) {
      if (error instanceof VerificationError) return false
      throw error
    }
  }

  test.each(ways)('is refused $way, except in the padding after the quote', async ({ verify }) => {
    const { length } = (await verify(quote, options)).quote
    const accepted: number[] = []
    for (const offset of quote.keys()) {
      if (await isAccepted(verify(flipped(quote, offset, bitFor(offset)), options))) accepted.push(offset)
    }
    expect(accepted).toEqual([...quote.keys()].slice(length))
  })

  test.each(ways)('is refused $way in the collateral', async ({ verify }) => {
    await verify(quote, options)
    const accepted: string[] = []
    for (const [field, text] of Object.entries(options.collateral)) {
      const encoding = /(_crl|_signature)$/.test(field) ? 'hex' : 'latin1'
      const bytes = Buffer.from(text, encoding)
      for (const offset of bytes.keys()) {
        const collateral = { ...options.collateral, [field]: flipped(bytes, offset, bitFor(offset)).toString(encoding) }
        if (await isAccepted(verify(quote, { ...options, collateral }))) accepted.push(`${field} ${offset}`)
      }
    }
    expect(accepted).toEqual([])
  })

  test('is refused in the spare bits of base64, which decode to the same certificate', async () => {
    const digits = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/'
    const edited = Buffer.from(quote)
    const start = quote.indexOf('-----BEGIN')
    const offset = start + quote.toString('latin1', start).search(/[^=\n]=/)
    edited.write(digits.charAt(digits.indexOf(quote.toString('latin1', offset, offset + 1)) ^ 1), offset)
    expect((await failure(verifier.verify(edited))).message).toContain('canonical base64')
  })
})

describe('real boot logs', () => {
  type LogCase = {
    id: string
    format: string
    files: { log: string }
    expected: { rtmrs: string[]; extendsPerRtmr: number[]; usedBytes: number }
  }
  const logs = readVectorJson<{ cases: LogCase[] }>('eventlog', 'index.json').cases

  test.each(logs.filter(({ format }) => format === 'ccel'))('$id replays to its registers', ({ files, expected }) => {
    const log = parseCcel(readVector('eventlog', files.log))
    expect(replayCcel(log).map((register) => register.toString('hex'))).toEqual(expected.rtmrs)
    expect(log.digests.map(({ length }) => length)).toEqual(expected.extendsPerRtmr)
    expect(log.length).toBe(expected.usedBytes)
  })

  test('a boot log passes with its own quote and with no other', async () => {
    const eventLog = readVector('eventlog', 'gcp-cos113', 'ccel.bin')
    const own = load('v4-module-svn-not-compared')
    expect((await verifyEvidence(own.quote, { ...own.options, eventLog })).ok).toBe(true)
    const other = load('v4-uptodate')
    const error = await failure(verifyEvidence(other.quote, { ...other.options, eventLog }))
    expect(error).toBeInstanceOf(RefusalError)
    expect(error.message).toContain(`RTMR0 holds 0x${parseQuote(other.quote).report.rtmr0.toString('hex')}`)
  })
})
