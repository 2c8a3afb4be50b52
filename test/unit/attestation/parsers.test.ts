import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { parseCcel, writeCcel } from '../../../attestation/event-logs/ccel.js'
import { CodedError, createVerifier } from '../../../attestation/index.js'
import { buildModuleLog, parseModuleLog } from '../../../attestation/module-log.js'
import { createAuthority } from '../../../attestation/simulator/authority.js'
import { readPckExtension } from '../../../attestation/tdx/pck-extension.js'
import { parseQuote } from '../../../attestation/tdx/quote.js'
import { frame, readFrame } from '../../../attestation/tls/frames.js'
import { decodeMessage, encodeMessage } from '../../../attestation/tls/message.js'
import { keyOf, parseCertificate } from '../../../attestation/x509/certificate.js'
import { parseCrl } from '../../../attestation/x509/crl.js'
import { readDer, readSmallInteger, readTime } from '../../../attestation/x509/der.js'
import { integer, octets, time } from '../../../attestation/x509/der-writer.js'
import { issueCrl } from '../../../attestation/x509/issue.js'
import { bytes, damaged } from './damage.js'
import { json, LOG, moduleEvent, simulated, WORKLOAD } from './fixtures.js'

const SEEDED = { seed: 0x7d8, numRuns: 300 }

const { quote, attester, trustRoot } = await simulated({ version: 5, rtmrExtension: false })
const { pck, pckCa } = createAuthority()
const verifier = createVerifier({ trustRoot })
const message = encodeMessage({ type: 'dcap-tdx', evidence: Buffer.alloc(70) })

test.each<[string, Buffer, (input: Buffer) => unknown]>([
  ['quote', quote, parseQuote],
  ['certificate', pck.der, (der) => [keyOf(parseCertificate(der)), readPckExtension(parseCertificate(der))]],
  ['CRL', issueCrl(pckCa, { from: 0, until: 1e12 }, [pck]), parseCrl],
  [
    'TLS frame',
    frame(message),
    async (input) => decodeMessage(await readFrame(Readable.from([input], { objectMode: false }), 1000)),
  ],
  ['boot log', writeCcel([LOG.digests, [], LOG.digests]), parseCcel],
  ['module log', Buffer.from(LOG.text), parseModuleLog],
  ['evidence document', json(await attester.evidenceDocument('01', 'test')), verifier.verify],
])('a damaged %s gives a value or a coded error', async (_, sample, parse) => {
  await parse(sample)
  const property = fc.asyncProperty(damaged(sample), async (input) => {
    try {
      await parse(input)
    } catch (error) {
      expect(error).toBeInstanceOf(CodedError)
    }
  })
  await fc.assert(property, { ...SEEDED, numRuns: 2000 })
})

test('any JSON in the place of an event gives a coded error', () => {
  const property = fc.property(fc.jsonValue(), fc.nat(4), (value, index) => {
    const events = JSON.parse(LOG.text).events.with(index, value)
    expect(() => parseModuleLog(JSON.stringify({ events, format: 1 }))).toThrow(CodedError)
  })
  fc.assert(property, SEEDED)
})

describe('what is written is read back', () => {
  test('DER lengths, integers and times', () => {
    const seconds = fc.integer({ min: 0, max: Date.UTC(2120, 0) / 1000 })
    const property = fc.property(fc.nat(70_000), fc.nat(), seconds, (length, number, second) => {
      expect(readDer(octets(Buffer.alloc(length))).content).toHaveLength(length)
      expect(readSmallInteger(readDer(integer(number)))).toBe(number)
      expect(readTime(readDer(time(second * 1000)))).toBe(second * 1000)
    })
    fc.assert(property, SEEDED)
  })

  test('a TLS message, however it is split, leaving what follows it', async () => {
    const size = fc.oneof(fc.constantFrom(0, 63, 64, 16_383, 16_384), fc.nat(60_000))
    const property = fc.asyncProperty(size, bytes(20), fc.array(fc.nat(100)), async (length, rest, cuts) => {
      const evidence = Buffer.alloc(length, 1)
      const wire = Buffer.concat([frame(encodeMessage({ type: 'gcp-tdx', evidence })), rest])
      const edges = [0, ...cuts.sort((a, b) => a - b)]
      const chunks = edges.map((start, index) => wire.subarray(start, edges[index + 1])).filter(({ length }) => length)
      const stream = Readable.from(chunks, { objectMode: false })
      const decoded = decodeMessage(await readFrame(stream, 65_536))
      expect([decoded.type, evidence.equals(decoded.evidence), await buffer(stream)]).toEqual(['gcp-tdx', true, rest])
    })
    await fc.assert(property, SEEDED)
  })

  test('a boot log, with either padding', () => {
    const digests = fc.array(fc.array(bytes(48, 48), { maxLength: 3 }), { minLength: 4, maxLength: 4 })
    const property = fc.property(digests, fc.nat(20), fc.constantFrom(0, 0xff), (list, padding, fill) => {
      const log = writeCcel(list)
      expect(parseCcel(Buffer.concat([log, Buffer.alloc(padding, fill)]))).toEqual({
        digests: list,
        length: log.length,
      })
    })
    fc.assert(property, { ...SEEDED, numRuns: 100 })
  })

  test('a module log with any settings', () => {
    const property = fc.property(fc.json({ maxDepth: 5, stringUnit: 'binary' }), (value) => {
      const settings = JSON.parse(`{"__proto__":${value}}`)
      const log = buildModuleLog({ ...WORKLOAD, modules: [{ ...moduleEvent('da'), settings }] })
      const parsed = parseModuleLog(Buffer.from(log.text))
      expect(parsed.log.register).toEqual(log.register)
      expect(Object.entries(parsed.workload.modules[0]?.settings ?? {})).toEqual(Object.entries(settings))
    })
    fc.assert(property, SEEDED)
  })
})
