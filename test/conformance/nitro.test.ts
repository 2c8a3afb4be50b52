import { encode } from 'cborg'
import { describe, expect, test } from 'vitest'
import { createVerifier, type RefusalError, verifyEvidence } from '../../attestation/index.js'
import { parseDocument } from '../../attestation/nitro/document.js'
import { verifyNitro } from '../../attestation/nitro/verify-document.js'
import { createNitroSimulator } from '../../attestation/simulator/nitro-simulator.js'
import { failure, flipped } from '../unit/attestation/fixtures.js'
import { readVector, readVectorJson } from './vectors.js'

type Case = {
  id: string
  files: { document: string }
  at: number
  expected: {
    valid: boolean
    debugMode: boolean
    indefiniteLengthMap: boolean
    moduleId: string
    timestampMs: number
    digest: string
    leafNotAfter: string
    publicKey: string | null
    userData: string | null
    nonce: string | null
    pcrs: Record<string, string>
  }
}

const { cases } = readVectorJson<{ cases: Case[] }>('nitro', 'index.json')
const hex = (digits: string | null): string | null => (digits === null ? null : `0x${digits}`)

test('the vectors hold both map forms, and enclaves with and without debug mode', () => {
  expect(new Set(cases.map(({ expected }) => `${expected.indefiniteLengthMap} ${expected.debugMode}`)).size).toBe(4)
})

describe.each(cases)('the real document $id', ({ files, at: seconds, expected }) => {
  const document = readVector('nitro', files.document)
  const at = new Date(seconds * 1000)

  test('gives its expected fields', async () => {
    const result = await verifyEvidence(document, { at, allowDebug: expected.debugMode })
    expect(result).toMatchObject({
      ok: expected.valid,
      platform: 'nitro',
      simulated: false,
      debug: expected.debugMode,
      tcbStatus: null,
      reportData: hex(expected.userData),
      issuedAt: new Date(expected.timestampMs).toISOString(),
      expires: new Date(expected.leafNotAfter).toISOString(),
      nitro: { moduleId: expected.moduleId, nonce: hex(expected.nonce), publicKey: hex(expected.publicKey) },
    })
    const pcrs = Object.entries(expected.pcrs).map(([index, value]) => [`pcr${index}`, hex(value)])
    expect(result.registers).toEqual(Object.fromEntries(pcrs))
    const { signed, payload } = parseDocument(document)
    expect([signed[0] === 0xbf, payload.digest]).toEqual([expected.indefiniteLengthMap, expected.digest])
  })

  test('passes by default only outside debug mode', async () => {
    const outcome = await verifyEvidence(document, { at }).then(
      () => 'accepted',
      (error: RefusalError) => error.code,
    )
    expect(outcome).toBe(expected.debugMode ? 'DEBUG_NOT_ALLOWED' : 'accepted')
  })

  test('is refused once its leaf has expired, even by a verifier that has seen it', async () => {
    const verifier = createVerifier({ allowDebug: true })
    await verifier.verify(document, { at })
    const late = new Date(Date.parse(expected.leafNotAfter) + 1000)
    expect((await failure(verifier.verify(document, { at: late }))).code).toBe('CERTIFICATE_EXPIRED')
  })

  test('is refused with a trailing byte, a duplicate key, or under another root', async () => {
    const refusal = (bytes: Uint8Array, trustRoot?: string) => failure(verifyEvidence(bytes, { at, trustRoot }))
    expect((await refusal(Buffer.concat([document, Buffer.of(0)]))).message).toContain('1 trailing bytes')
    const { signed, signature } = parseDocument(document)
    const first = expected.indefiniteLengthMap ? 0xbf : (signed[0] as number) + 1
    const doubled = Buffer.concat([Buffer.of(first), encode('digest'), encode('SHA384'), signed.subarray(1)])
    const forged = encode([Buffer.from('a1013822', 'hex'), new Map(), doubled, signature])
    expect((await refusal(forged)).message).toContain('duplicate key "digest"')
    expect((await refusal(document, createNitroSimulator().trustRoot)).code).toBe('ROOT_UNTRUSTED')
  })
})

test('no byte of a real document can be changed', { timeout: 60_000 }, async () => {
  const { files, at } = cases.find(({ expected }) => expected.indefiniteLengthMap && !expected.debugMode) as Case
  const document = readVector('nitro', files.document)
  const context = { trustRoot: undefined, certificates: new Map() }
  expect(verifyNitro(document, at * 1000, context, {}).debug).toBe(false)
  const codes = new Set<string>()
  for (let offset = 0; offset < document.length; offset++) {
    const altered = flipped(document, offset, 1 << (offset % 8))
    codes.add((await failure(() => verifyNitro(altered, at * 1000, context, {}))).code)
  }
  expect([...codes].sort()).toEqual([
    'CERTIFICATE_INVALID',
    'DOCUMENT_MALFORMED',
    'DOCUMENT_SIGNATURE',
    'ROOT_UNTRUSTED',
  ])
})
