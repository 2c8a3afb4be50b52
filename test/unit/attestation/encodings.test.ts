import { randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { writeCcel } from '../../../attestation/event-logs/ccel.js'
import { computeWorkloadId, createNitroSimulator, RefusalError, verifyEvidence } from '../../../attestation/index.js'
import { sha256 } from '../../../base/bytes.js'
import { failure, simulated } from './fixtures.js'

const wrap = (text) => `${text.replace(/.{64}/g, '$&\r\n')}\r\n`
const FORMS = {
  raw: (bytes) => bytes,
  hex: (bytes) => Buffer.from(bytes.toString('hex')),
  'upper-case hex with 0X, wrapped': (bytes) => Buffer.from(wrap(`0x${bytes.toString('hex')}`.toUpperCase())),
  'hex in a string': (bytes) => `0x${bytes.toString('hex')}`,
  'hex in quotes': (bytes) => JSON.stringify(`0x${bytes.toString('hex')}`),
  'wrapped base64 with a byte-order mark': (bytes) => Buffer.from(`\uFEFF${wrap(bytes.toString('base64'))}`),
  base64url: (bytes) => Buffer.from(bytes.toString('base64url')),
  'hex in UTF-16': (bytes) => Buffer.from(`\uFEFF${wrap(bytes.toString('hex'))}`, 'utf16le'),
  'base64 in big-endian UTF-16 without a mark': (bytes) => Buffer.from(bytes.toString('base64'), 'utf16le').swap16(),
  'a JSON list of bytes': (bytes) => Buffer.from(JSON.stringify([...bytes], null, 2)),
  'a Buffer in JSON': (bytes) => JSON.stringify(bytes),
  'a JSON document in base64': (bytes) => btoa(JSON.stringify({ quote: bytes.toString('hex') })),
}

const tdx = await simulated()
const nitro = createNitroSimulator()
describe.each([
  ['tdx', tdx.quote, tdx.trust],
  ['nitro', Buffer.from(await nitro.quote(Buffer.alloc(64, 7))), { trustRoot: nitro.trustRoot }],
])('evidence from %s', (platform, bytes, trust) => {
  test.each(Object.entries(FORMS))('is recognised as %s', async (_, encode) => {
    const result = await verifyEvidence(encode(bytes), trust)
    expect(result).toMatchObject({
      platform,
      reportData: `0x${'07'.repeat(64)}`,
      workloadId: computeWorkloadId(encode(bytes)),
    })
  })

  test('is called truncated when it is', async () => {
    for (const cut of [
      bytes.subarray(0, 900),
      bytes.toString('hex').slice(0, 901),
      JSON.stringify([...bytes]).slice(0, 900),
    ]) {
      expect((await failure(verifyEvidence(cut, trust))).message).toContain('truncated')
    }
  })
})

test("Flashbots' first-generation document is read, with its own way of holding a nonce", async () => {
  const [userData, nonce] = [randomBytes(32), randomBytes(32)]
  const quote = await tdx.platform.quote(Buffer.concat([sha256(userData, nonce)], 64))
  const document = JSON.stringify({
    RawQuote: Buffer.from(quote).toString('base64'),
    UserData: userData.toString('base64'),
  })
  expect((await verifyEvidence(document, { ...tdx.trust, nonce })).fresh).toBe(true)
  expect((await verifyEvidence(document, tdx.trust)).fresh).toBe(false)
  expect((await failure(verifyEvidence(document, { ...tdx.trust, nonce: randomBytes(32) }))).code).toBe(
    'BINDING_MISMATCH',
  )
})

const startingWith = (size, ...parts) => {
  const bytes = Buffer.alloc(size)
  for (const [at, hex] of parts) bytes.write(hex, at, 'hex')
  return bytes
}

test.each([
  ['an Intel SGX quote', startingWith(4600, [0, '0300020000000000'])],
  ['an Intel SGX quote', startingWith(4600, [0, '0400020000000000']).toString('base64')],
  ['an AMD SEV-SNP report', startingWith(1184, [0, '02000000'], [0x34, '01000000'])],
  ['an AMD SEV-SNP report', startingWith(1184, [0, '05000000'], [0x34, '01000000']).toString('hex')],
  ['HCL report of an AMD SEV-SNP machine', startingWith(2600, [0, '48434c4101'], [1224, '02'])],
  ['a TDREPORT', startingWith(1024, [0, '81'])],
  ['a boot log', writeCcel([[], [], []])],
  ['the ACPI table', startingWith(56, [0, '4343454c38000000'])],
  ["Intel's collateral", JSON.stringify(tdx.collateral)],
  ['Flashbots list of accepted images', '[{"attestation_type":"dcap-tdx"}]'],
  ['it is empty', Buffer.alloc(0)],
  ['not hex, base64 or JSON: it has the character "<"', '<html>Bad gateway</html>'],
  ['error reply, which says "Give a nonce"', '{"ok":false,"error":{"message":"Give a nonce"}}'],
  ['over the limit', Buffer.alloc(100_000_000)],
])('what is not evidence is named: %s', async (message, input) => {
  const error = await failure(verifyEvidence(input, tdx.trust))
  expect([error instanceof RefusalError, error.message]).toEqual([true, expect.stringContaining(message)])
})

test('any text or JSON is refused with a code', async () => {
  const keys = fc.constantFrom(
    'format',
    'platform',
    'evidence',
    'RawQuote',
    'quote',
    'InstanceInfo',
    'tdx_quote_base64',
    'error',
  )
  const inputs = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.json(),
    fc.dictionary(keys, fc.jsonValue()),
    fc.uint8Array(),
  )
  const property = fc.asyncProperty(inputs, async (input) => {
    expect(await failure(verifyEvidence(input, tdx.trust))).toBeInstanceOf(RefusalError)
  })
  await fc.assert(property, { seed: 3, numRuns: 2000 })
})
