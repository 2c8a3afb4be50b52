import fc from 'fast-check'
import { expect, test } from 'vitest'
import { isAzureDocument, readAzureDocument, writeAzureDocument } from '../../../attestation/azure/evidence.js'
import { parseClaims, parseHclReport } from '../../../attestation/azure/hcl-report.js'
import { ALL_PCRS, parseAttest, writeSelection } from '../../../attestation/azure/tpm-structures.js'
import { readAzureRegisters } from '../../../attestation/azure/workload-id.js'
import { RefusalError } from '../../../attestation/errors.js'
import { sha256 } from '../../../base/bytes.js'
import { CodedError } from '../../../base/coded-error.js'
import { attestOf, claimsOf, createCloud, firstGenerationOf, KEY, newKey, partsOf, USER_DATA } from './azure-machine.js'
import { failure, flipped, json } from './fixtures.js'

const cloud = createCloud()
const parts = await partsOf(cloud)
const second = JSON.parse(writeAzureDocument(parts).toString())
const first = (await firstGenerationOf(cloud, sha256('extra'))).document
const runs = { seed: 3, numRuns: 500 }

function endsIn(kind: abstract new (...args: never[]) => Error, parse: () => unknown): boolean {
  try {
    return parse() !== undefined
  } catch (error) {
    return error instanceof kind
  }
}

const damaged = (bytes: Buffer) => {
  const offset = fc.nat(bytes.length - 1)
  return fc.oneof(
    fc.tuple(offset, fc.integer({ min: 1, max: 255 })).map(([at, mask]) => flipped(bytes, at, mask)),
    offset.map((at) => bytes.subarray(0, at)),
    fc.uint8Array().map((random) => Buffer.from(random)),
  )
}

test.each([
  ['TPM quote', parseAttest, parts.tpmQuote.message],
  ['HCL report', parseHclReport, parts.hclReport],
  ['claim set', parseClaims, parts.claims],
])('a damaged %s is read or ends in a coded error', (_, parse, bytes) => {
  fc.assert(
    fc.property(damaged(bytes), (input) => endsIn(CodedError, () => parse(input))),
    runs,
  )
})

function pathsIn(value: unknown): string[][] {
  const entries = typeof value === 'object' && value !== null ? Object.entries(value).slice(0, 5) : []
  return entries.flatMap(([key, inner]) => [[key], ...pathsIn(inner).map((path) => [key, ...path])])
}

function replaced(value: unknown, [key, ...rest]: string[], replacement: unknown): unknown {
  if (key === undefined) return replacement
  const copy = (Array.isArray(value) ? [...value] : { ...(value as object) }) as Record<string, unknown>
  return Object.assign(copy, { [key]: replaced(copy[key], rest, replacement) })
}

test.each([
  [1, first],
  [2, second],
])('a generation %i document with any field replaced is read or refused', (_, document) => {
  const property = fc.property(
    fc.constantFrom(...pathsIn(document)),
    fc.oneof(fc.jsonValue(), fc.base64String()),
    (path, value) => endsIn(RefusalError, () => readAzureRegisters(readAzureDocument(replaced(document, path, value)))),
  )
  fc.assert(property, runs)
})

test('any selection and nonce are read back as written', () => {
  const property = fc.property(fc.subarray([...ALL_PCRS]), fc.uint8Array({ maxLength: 64 }), (selection, bytes) => {
    const nonce = Buffer.from(bytes)
    expect(parseAttest(attestOf(nonce, writeSelection(selection), []))).toEqual({
      nonce,
      selection,
      pcrDigest: sha256(),
    })
  })
  fc.assert(property, runs)
})

test('both generations are told from other JSON', () => {
  expect([first, second].map(isAzureDocument)).toEqual([true, true])
  expect(
    [null, 7, 'InstanceInfo', [], { RawQuote: '', UserData: '' }, { evidence: '0x' }].filter(isAzureDocument),
  ).toEqual([])
})

test('a TPM log is passed on when there is one', () => {
  expect(readAzureDocument(second)).not.toHaveProperty('tpmLog')
  expect(readAzureDocument(replaced(second, ['tpm_attestation', 'event_log'], [1, 2])).tpmLog).toEqual(Buffer.of(1, 2))
  expect(readAzureDocument(replaced(first, ['Attestation', 'event_log'], 'AQI=')).tpmLog).toEqual(Buffer.of(1, 2))
})

test.each([
  ['tdx_quote_base64', 'A'.repeat(100_000), 'limit of 65536 bytes'],
  ['tdx_quote_base64', 'not base64!', 'expected base64'],
  ['tpm_attestation.quote.message', [256], 'list of at most 65536 bytes'],
  ['tpm_attestation.quote.message', [1.5], 'list of at most 65536 bytes'],
  ['tpm_attestation.quote.pcrs', Array(25).fill([]), 'list of at most 24'],
  ['tpm_attestation.ak_intermediate_certificates_pem', Array(9).fill(''), 'list of at most 8'],
])('a bad %s is named (case %#)', async (field, value, finding) => {
  const { code, message } = await failure(() => readAzureDocument(replaced(second, field.split('.'), value)))
  expect(code).toBe('EVIDENCE_MALFORMED')
  expect(message).toMatch(new RegExp(`${field}: .*${finding}`))
})

test('claims need exactly one attestation key, of at least 2048 bits', () => {
  const claims = JSON.parse(claimsOf(KEY.publicKey, USER_DATA).toString())
  expect(() => parseClaims(json({ ...claims, keys: [] }))).toThrow('names 0 keys')
  expect(() => parseClaims(json({ ...claims, keys: [...claims.keys, ...claims.keys] }))).toThrow('names 2 keys')
  expect(() => parseClaims(claimsOf(newKey(1024).publicKey, USER_DATA))).toThrow('1024 bits')
})
