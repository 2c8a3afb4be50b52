import { keccak_256 } from '@noble/hashes/sha3.js'
import { encode } from 'cborg'
import fc from 'fast-check'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { createAttester } from '../../../attestation/attester.js'
import { CodedError, createVerifier, type RefusalError, verifyEvidence } from '../../../attestation/index.js'
import { buildModuleLog } from '../../../attestation/module-log.js'
import { decodeCbor } from '../../../attestation/nitro/cbor.js'
import { looksLikeNitro, parseDocument, readNitroRegisters, signDocument } from '../../../attestation/nitro/document.js'
import { nitroWorkloadId } from '../../../attestation/nitro/workload-id.js'
import {
  createNitroSimulator,
  type NitroSimulatorOptions,
  simulatedNitroWorkloadId,
} from '../../../attestation/simulator/nitro-simulator.js'
import { type CertificateRequest, issueCertificate } from '../../../attestation/x509/issue.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { toHex } from '../../../base/bytes.js'
import { damaged } from './damage.js'
import { failure, flipped, json, LOG, WORKLOAD } from './fixtures.js'

const SEEDED = { seed: 0x417, numRuns: 300 }
const HOUR = 3_600_000
const DATA = Buffer.alloc(64, 7)

async function enclave(options: NitroSimulatorOptions = {}) {
  const platform = createNitroSimulator(options)
  await platform.measure(LOG)
  return { platform, trustRoot: platform.trustRoot, document: Buffer.from(await platform.quote(DATA)) }
}

const { platform, trustRoot, document } = await enclave()

afterEach(() => void vi.useRealTimers())

describe('a simulated enclave', () => {
  test.each([
    ['definite', 0xa9],
    ['indefinite', 0xbf],
  ] as const)('verifies with the %s map form, and shows its modules', async (map, firstByte) => {
    const { document, trustRoot } = await enclave({ map })
    expect(parseDocument(document).signed[0]).toBe(firstByte)
    const workloadId = simulatedNitroWorkloadId(LOG)
    expect(await verifyEvidence(document, { trustRoot, workloadId, eventLog: LOG.text })).toMatchObject({
      platform: 'nitro',
      simulated: true,
      debug: false,
      reportData: toHex(DATA),
      registers: { pcr16: toHex(LOG.register) },
      nitro: { nonce: null, publicKey: null },
      modules: [{ name: 'da' }, { name: 'signer' }],
      modulesProven: true,
    })
  })

  test('verifies with the COSE tag', async () => {
    expect((await verifyEvidence(Buffer.concat([Buffer.of(0xd2), document]), { trustRoot })).ok).toBe(true)
  })

  test("is refused under AWS's root, and under another simulator's", async () => {
    const error = await failure<RefusalError>(verifyEvidence(document))
    expect([error.code, error.established.registers]).toEqual(['ROOT_UNTRUSTED', undefined])
    expect(error.message).toContain('--trust-root')
    const foreign = createNitroSimulator().trustRoot
    expect((await failure(verifyEvidence(document, { trustRoot: foreign }))).code).toBe('ROOT_UNTRUSTED')
  })

  test('in debug mode is refused unless that is allowed', async () => {
    const { document, trustRoot } = await enclave({ debug: true })
    const error = await failure(verifyEvidence(document, { trustRoot }))
    expect(error).toMatchObject({ code: 'DEBUG_NOT_ALLOWED', message: expect.stringMatching(/PCR.*zero|zero.*PCR/) })
    const { workloadId } = await verifyEvidence(document, { trustRoot, allowDebug: true })
    expect(workloadId).toBe(simulatedNitroWorkloadId(LOG, { debug: true }))
    expect(workloadId).not.toBe(simulatedNitroWorkloadId(LOG))
  })

  test('with an expired leaf is refused', async () => {
    const { document, trustRoot } = await enclave({ expired: true })
    expect((await failure(verifyEvidence(document, { trustRoot }))).code).toBe('CERTIFICATE_EXPIRED')
  })

  test('answers its own nonce and no other', async () => {
    const reply = json(await createAttester(platform, LOG, { quotesPerSecond: 100 }).evidenceDocument('01', 'test'))
    expect((await verifyEvidence(reply, { trustRoot, nonce: '01' })).modules).toHaveLength(2)
    expect((await failure(verifyEvidence(reply, { trustRoot, nonce: '02' }))).code).toBe('BINDING_MISMATCH')
  })

  test('says when a document expires, and renews its leaf in a long run', async () => {
    const { platform, document, trustRoot } = await enclave()
    const verifier = createVerifier({ trustRoot })
    const first = await verifier.verify(document)
    const expires = first.platform === 'nitro' ? Date.parse(first.expires) : Number.NaN
    expect((await verifier.verify(document, { at: new Date(expires) })).ok).toBe(true)
    vi.useFakeTimers({ toFake: ['Date'], now: expires + HOUR })
    expect((await failure(verifier.verify(document))).code).toBe('CERTIFICATE_EXPIRED')
    expect((await verifier.verify(await platform.quote(DATA))).ok).toBe(true)
  })
})

describe('the workload ID', () => {
  const registers = readNitroRegisters(document)
  const other = `0x${'ee'.repeat(48)}`

  test('is the documented hash', () => {
    const pcrs = [1, 2, 3, 4].map((fill) => Buffer.alloc(48, fill))
    const [pcr0, pcr1, pcr2, pcr16] = pcrs
    const preimage = Buffer.concat([Buffer.from('redoubt/workload-id/nitro/1\0'), ...pcrs])
    expect([preimage.length, nitroWorkloadId({ pcr0, pcr1, pcr2, pcr16 })]).toEqual([220, toHex(keccak_256(preimage))])
  })

  test('follows the image and the module log, and no other register', () => {
    const id = nitroWorkloadId(registers)
    const names = Array.from({ length: 32 }, (_, index) => `pcr${index}`)
    const covered = names.filter((name) => nitroWorkloadId({ ...registers, [name]: other }) !== id)
    expect(covered).toEqual(['pcr0', 'pcr1', 'pcr2', 'pcr16'])
    expect(simulatedNitroWorkloadId(buildModuleLog({ ...WORKLOAD, modules: [] }))).not.toBe(id)
  })

  test('is the same for replicas', async () => {
    const replica = readNitroRegisters((await enclave()).document)
    expect(replica.pcr4).not.toBe(registers.pcr4)
    expect(nitroWorkloadId(replica)).toBe(nitroWorkloadId(registers))
  })

  test('counts an absent PCR16 as zero, and needs the others', async () => {
    const zero = nitroWorkloadId({ ...registers, pcr16: Buffer.alloc(48) })
    expect(nitroWorkloadId({ ...registers, pcr16: undefined })).toBe(zero)
    expect((await failure(() => nitroWorkloadId({ ...registers, pcr1: undefined }))).message).toContain(
      'pcr1 is missing',
    )
  })
})

describe('a document that a trusted key has signed', () => {
  const issue = (commonName: string, request: Partial<CertificateRequest>) =>
    issueCertificate({ commonName, organization: 'Test', curve: 'P-384', from: 0, until: 4e12, ...request })
  const root = issue('root', { caDepth: 0 })
  const leaf = issue('leaf', { issuer: root })
  const trust = { trustRoot: toPem(root.der) }
  const base = { ...parseDocument(document).payload, certificate: leaf.der, cabundle: [root.der] }
  const signed = (changes: object, key = leaf.privateKey) => signDocument(encode({ ...base, ...changes }), key)
  const raw = (...parts: Uint8Array[]) => signDocument(Buffer.concat(parts), leaf.privateKey)
  const withPcr = (index: unknown, size: number) => new Map<unknown, unknown>(base.pcrs).set(index, Buffer.alloc(size))
  const entries = encode(base).subarray(1)
  const envelope = (index: number, item: unknown) => encode((decodeCbor(signed({}), '') as unknown[]).with(index, item))

  test('passes with fields that AWS may add, and with the longest user data', async () => {
    const result = await verifyEvidence(signed({ later: [1], user_data: Buffer.alloc(1024) }), trust)
    expect(result.reportData).toHaveLength(2050)
  })

  const repeated = [entries, encode('nonce'), encode(DATA)]
  const pcrsTwice = Buffer.concat([Buffer.of(0xa2, 0), encode(DATA), Buffer.of(0x18, 0), encode(DATA)])
  test.each<[string, Uint8Array, string]>([
    ['a duplicate key', raw(Buffer.of(0xaa), ...repeated), 'duplicate key "nonce"'],
    ['a duplicate key in an open map', raw(Buffer.of(0xbf), ...repeated, Buffer.of(0xff)), 'duplicate key "nonce"'],
    ['one PCR spelt in two ways', raw(Buffer.of(0xa1), encode('pcrs'), pcrsTwice), 'duplicate key "0"'],
    ['bytes as a key', signed({ later: new Map([[DATA, 1]]) }), 'neither text nor an integer'],
    ['a byte after the payload', raw(encode(base), Buffer.of(0)), '1 trailing bytes follow the payload'],
    ['bytes after the envelope', Buffer.concat([signed({}), DATA]), '64 trailing bytes follow the COSE envelope'],
    ['an open map with no end', raw(Buffer.of(0xbf), entries), 'truncated'],
    ['its end cut off', signed({}).subarray(0, -9), 'truncated'],
    ['deep nesting', raw(Buffer.alloc(9000, 0x81)), 'limit of 4 levels'],
    ['a huge stated length', raw(Buffer.from('9affffffff', 'hex')), 'truncated'],
    ['too many bytes', signed({ later: Buffer.alloc(16384) }), 'limit of 16384'],
    ['a fraction', signed({ timestamp: 1.5 }), 'CBOR float'],
    ['a time beyond the calendar', signed({ timestamp: 2 ** 53 - 1 }), 'timestamp'],
    ['another digest', signed({ digest: 'SHA256' }), 'digest'],
    ['control characters in its name', signed({ module_id: 'a\u001b[2J' }), 'module_id'],
    ['a short PCR0', signed({ pcrs: withPcr(0, 32) }), 'PCR0 has 32 bytes'],
    ['a long PCR16', signed({ pcrs: withPcr(16, 64) }), 'PCR16 has 64 bytes'],
    ['a PCR32', signed({ pcrs: withPcr(32, 48) }), 'pcrs'],
    ['no PCRs', signed({ pcrs: new Map() }), 'PCR0 has 0 bytes'],
    ['no root', signed({ cabundle: [] }), 'cabundle'],
    ['too much user data', signed({ user_data: Buffer.alloc(1025) }), 'user_data'],
    ['another algorithm', envelope(0, Buffer.from('a10126', 'hex')), 'ES384'],
    ['an unsigned header', envelope(1, new Map([[1, -7]])), 'unprotected header'],
    ['a short signature', envelope(3, DATA), 'signature has 64 bytes'],
  ])('is refused with %s', async (_, bytes, message) => {
    const error = await failure(verifyEvidence(bytes, trust))
    expect(error).toMatchObject({ code: 'DOCUMENT_MALFORMED', message: expect.stringContaining(message) })
  })

  const ca = issue('ca', { issuer: root, caDepth: 0 })
  test.each([
    ['is a CA', ca, [root], 'is a CA'],
    ['has a P-256 key', issue('small', { issuer: root, curve: 'P-256' }), [root], 'where P-384 belongs'],
    ['comes from a leaf', issue('below', { issuer: leaf }), [root, leaf], '"leaf" may not issue'],
    ['is deeper than the root allows', issue('deep', { issuer: ca }), [root, ca], '"ca" may not issue'],
    ['only sits beside the root', issue('own', {}), [root], 'is not signed by "root"'],
  ])('is refused if its signer %s', async (_, signer, above, message) => {
    const bytes = signed({ certificate: signer.der, cabundle: above.map(({ der }) => der) })
    const error = await failure(verifyEvidence(bytes, trust))
    expect(error).toMatchObject({ code: 'CERTIFICATE_INVALID', message: expect.stringContaining(message) })
  })
})

test('an altered PCR is refused, and establishes nothing, under a chain already seen', async () => {
  const verifier = createVerifier({ trustRoot })
  await verifier.verify(document)
  const error = await failure<RefusalError>(verifier.verify(flipped(document, document.indexOf(LOG.register))))
  expect([error.code, error.established.registers]).toEqual(['DOCUMENT_SIGNATURE', undefined])
})

test('a damaged document is refused with a coded error', async () => {
  const verifier = createVerifier({ trustRoot })
  const changed = damaged(document).filter((bytes) => !bytes.equals(document))
  await fc.assert(
    fc.asyncProperty(changed, async (bytes) => {
      await expect(verifier.verify(bytes)).rejects.toBeInstanceOf(CodedError)
    }),
    SEEDED,
  )
})

test('CBOR within the depth limit decodes to what was encoded, and nothing deeper does', () => {
  const leaf = fc.oneof(fc.integer(), fc.string(), fc.constant(null), fc.uint8Array())
  const tree = (depth: number): fc.Arbitrary<unknown> => {
    if (depth === 0) return leaf
    const items = fc.array(tree(depth - 1), { maxLength: 3 })
    return fc.oneof(
      leaf,
      items,
      items.map((list) => new Map(list.entries())),
    )
  }
  const depthOf = (value: unknown): number =>
    value instanceof Map || Array.isArray(value) ? 1 + Math.max(0, ...[...value.values()].map(depthOf)) : 0
  const property = fc.property(tree(6), (value) => {
    const decode = () => decodeCbor(encode(value), 'it')
    if (depthOf(value) <= 4) expect(decode()).toEqual(value)
    else expect(decode).toThrow('limit of 4 levels')
  })
  fc.assert(property, SEEDED)
})

test('other evidence does not look like a Nitro document', () => {
  const others = [Buffer.alloc(0), Buffer.from('0400020081000000', 'hex'), Buffer.from('8444a1'), json({})]
  expect([document, ...others].map(looksLikeNitro)).toEqual([true, false, false, false, false])
})
