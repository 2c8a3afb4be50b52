import { PassThrough } from 'node:stream'
import fc from 'fast-check'
import { expect, onTestFinished, test, vi } from 'vitest'
import { readFrame } from '../../../attestation/tls/frames.js'
import { CodedError } from '../../../base/coded-error.js'
import { LengthPrefixedReader, lengthPrefixed } from '../../../base/length-prefixed.js'
import { encodeFrame, encodePayload, FrameReader } from '../../../runtime/bus/frame.js'
import { decodeValue } from '../../../runtime/bus/value.js'

const RUNS = { seed: 20_26, numRuns: 3000 }

const value = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(fc.string({ unit: 'binary' }), fc.integer(), fc.boolean(), fc.constant(null), fc.bigInt()),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    fc.array(tie('value'), { maxLength: 4 }),
    fc.dictionary(fc.stringMatching(/^[a-z]{1,3}$/), tie('value'), { maxKeys: 4, noNullPrototype: true }),
  ),
})).value
const u32 = fc.nat(2 ** 32 - 1)
const frame = fc.record({ kind: fc.integer({ min: 1, max: 7 }), id: u32, context: u32, port: u32, amount: u32, value })
const encode = ({ value: payload, ...header }) => encodeFrame({ ...header, payload: encodePayload(payload) })

function readAll(chunks) {
  const reader = new FrameReader()
  const frames = []
  for (const chunk of chunks) {
    reader.push(chunk)
    for (let next = reader.next(); next; next = reader.next()) {
      const { payload, ...header } = next
      frames.push({ ...header, value: decodeValue(payload) })
    }
  }
  return frames
}

function expectValueOrCodedError(bytes) {
  try {
    return readAll([bytes]).length > 0 ? 'value' : 'incomplete'
  } catch (error) {
    expect(error).toBeInstanceOf(CodedError)
    return error.code
  }
}

test('frames survive any cutting of the stream', () => {
  const property = fc.property(fc.array(frame, { maxLength: 5 }), fc.integer({ min: 1, max: 60 }), (frames, size) => {
    const bytes = Buffer.concat(frames.map(encode))
    const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) =>
      bytes.subarray(at * size, (at + 1) * size),
    )
    expect(readAll(chunks)).toEqual(frames)
  })
  fc.assert(property, { ...RUNS, numRuns: 500 })
})

test('a damaged frame gives a value or a coded error', () => {
  const outcomes = new Set()
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 })
  const property = fc.property(frame, edits, (original, changes) => {
    const bytes = encode(original)
    for (const [at, byte] of changes) bytes[at % bytes.length] = byte
    outcomes.add(expectValueOrCodedError(bytes))
  })
  fc.assert(property, RUNS)
  expect([...outcomes].sort()).toEqual([
    'BUS_FRAME_INVALID',
    'BUS_FRAME_TOO_LARGE',
    'BUS_VALUE_INVALID',
    'incomplete',
    'value',
  ])
})

test('any bytes as a payload give a value or a coded error', () => {
  const property = fc.property(fc.uint8Array({ maxLength: 24 }), (payload) => {
    const outcome = expectValueOrCodedError(encodeFrame({ kind: 1, id: 0, context: 0, port: 0, amount: 0, payload }))
    expect(['value', 'BUS_VALUE_INVALID']).toContain(outcome)
  })
  fc.assert(property, { ...RUNS, numRuns: 20_000 })
})

test.each([
  ['an array that claims 2^64 items', '9bffffffffffffffff'],
  ['a string that claims 4 GiB', '7affffffff'],
  ['a shared reference, which could make a cycle', 'd81c81d81d00'],
  ['a bigint of a bigint', 'c2c24101'],
  ['a million open arrays', '81'.repeat(1_000_000)],
])('%s is refused before it is built', (_, hex) => {
  const payload = Buffer.from(hex, 'hex')
  expect(expectValueOrCodedError(encodeFrame({ kind: 1, id: 0, context: 0, port: 0, amount: 0, payload }))).toBe(
    'BUS_VALUE_INVALID',
  )
})

test('a body that outgrows its first memory arrives whole, however it is cut', () => {
  const bodies = fc.array(fc.uint8Array({ maxLength: 80, size: 'max' }), { maxLength: 4 })
  const property = fc.property(bodies, fc.integer({ min: 1, max: 30 }), fc.nat(20), (sent, size, eagerBytes) => {
    const reader = new LengthPrefixedReader(80, () => new Error('too large'), eagerBytes)
    const bytes = Buffer.concat(sent.map(lengthPrefixed))
    const read = []
    for (let at = 0; at < bytes.length; at += size) {
      reader.push(bytes.subarray(at, at + size))
      for (let body = reader.next(); body; body = reader.next()) read.push(Uint8Array.from(body))
    }
    expect(read).toEqual(sent)
  })
  fc.assert(property, { ...RUNS, numRuns: 300 })
})

test('on attested TLS, a stranger who announces a large frame holds memory only for what it sends', async () => {
  const sent = lengthPrefixed(Buffer.alloc(2 ** 20)).subarray(0, 40_000)
  const allocating = vi.spyOn(Buffer, 'allocUnsafe')
  onTestFinished(() => allocating.mockRestore())
  await expect(readFrame(new PassThrough().end(sent), 2 ** 20)).rejects.toMatchObject({ code: 'CONNECTION_CLOSED' })
  const largest = Math.max(...allocating.mock.calls.map(([bytes]) => bytes))
  expect([largest >= sent.length - 4, largest <= 2 * sent.length]).toEqual([true, true])
})
