import { createPublicKey, generateKeyPairSync, type KeyObject, sign, X509Certificate } from 'node:crypto'
import { expect, test } from 'vitest'
import { parseCertificate } from '../../../attestation/x509/certificate.js'
import { type Chained, checkChain, checkDerChain, checkDerChainUnder } from '../../../attestation/x509/chain.js'
import { children, oid, TAG } from '../../../attestation/x509/der.js'
import { bits, element, objectId, sequence } from '../../../attestation/x509/der-writer.js'
import { type CertificateRequest, issueCertificate, issueCertificateFor } from '../../../attestation/x509/issue.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { sha256, toHex } from '../../../base/bytes.js'
import { failure, flipped } from './fixtures.js'

const BASE = { organization: 'Test', from: 0, until: 4e12 }
const issue = (commonName: string, request: Partial<CertificateRequest> = {}) =>
  issueCertificate({ ...BASE, commonName, ...request })
const spkiOf = (key: KeyObject): Buffer => key.export({ format: 'der', type: 'spki' })

const root = issue('root', { curve: 'P-384', caDepth: 1 })
const leaf = issue('leaf', { issuer: root })
const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 })
const rsaCa = issueCertificateFor(spkiOf(rsa.publicKey), { ...BASE, commonName: 'rsa', issuer: root, caDepth: 0 })
const context = () => ({
  anchor: { fingerprint: toHex(sha256(root.der)), explain: () => '' },
  certificates: new Map<string, Chained>(),
})

/** The leaf again, as issued by the RSA CA with `hash`, and claiming the algorithm 1.2.840.113549.1.1.`arc`. */
function underRsa(hash: string, arc: number): Buffer {
  const algorithm = sequence(objectId(oid(`1.2.840.113549.1.1.${arc}`)), element(TAG.null))
  const fields = children(parseCertificate(leaf.der).body).map(({ bytes }) => bytes)
  const body = sequence(...fields.toSpliced(2, 2, algorithm, parseCertificate(rsaCa).subject))
  return sequence(body, algorithm, bits(sign(hash, body, rsa.privateKey)))
}

test('OpenSSL accepts what a P-384 CA issues, for its own keys and for a foreign one', () => {
  const key = new X509Certificate(root.der).publicKey
  expect([root.der, leaf.der, rsaCa].map((der) => new X509Certificate(der).verify(key))).toEqual([true, true, true])
  expect(new X509Certificate(rsaCa).publicKey.equals(rsa.publicKey)).toBe(true)
})

test.each([
  ['sha256', 11],
  ['sha384', 12],
  ['sha512', 13],
])('a chain may mix curves and RSA with %s', (hash, arc) => {
  const { key, validity } = checkDerChain([underRsa(hash, arc), rsaCa, root.der], 'The chain', context())
  expect(key.equals(createPublicKey(leaf.privateKey))).toBe(true)
  expect(validity).toHaveLength(3)
})

test.each([
  ['SHA-1', 'sha1', 5],
  ['another hash than it names', 'sha256', 12],
])('an RSA signature with %s is refused', async (_, hash, arc) => {
  const error = await failure(() => checkDerChain([underRsa(hash, arc), rsaCa, root.der], 'The chain', context()))
  expect(error.message).toContain('"leaf" is not signed by "rsa"')
})

test('a certificate can be issued for a key that exists', () => {
  const again = issue('again', { key: leaf })
  expect(parseCertificate(again.der).publicKey).toEqual(leaf.publicKey)
  expect(new X509Certificate(again.der).verify(createPublicKey(leaf.privateKey))).toBe(true)
})

test.each(['P-256', 'P-384'] as const)('a point that is not on %s is refused', async (curve) => {
  const spki = spkiOf(createPublicKey(issue('any', { curve }).privateKey))
  const der = issueCertificateFor(flipped(spki, spki.length - 1), { ...BASE, commonName: 'off', issuer: root })
  const error = await failure(() => checkDerChain([der, root.der], 'The chain', context()))
  expect(error.message).toContain(`not a point on ${curve}`)
})

test('a short RSA key is refused', async () => {
  const short = spkiOf(generateKeyPairSync('rsa', { modulusLength: 1024 }).publicKey)
  const der = issueCertificateFor(short, { ...BASE, commonName: 'short', issuer: root })
  expect((await failure(() => checkDerChain([der, root.der], 'The chain', context()))).message).toContain('1024 bits')
})

test("Intel's form takes only P-256, even after the same chain has passed in DER", async () => {
  const remembered = context()
  checkDerChain([leaf.der, root.der], 'The chain', remembered)
  const error = await failure(() => checkChain(toPem(leaf.der, root.der), 2, 'The chain', remembered))
  expect(error.message).toContain('its key is P-384, where P-256 belongs')
})

test('a chain without its root passes only under the name and key of that root', async () => {
  const { certificates } = context()
  const under = (subject: Buffer, key: KeyObject) =>
    checkDerChainUnder([underRsa('sha256', 11), rsaCa], 'The chain', { root: { subject, key }, certificates })
  const key = createPublicKey(root.privateKey)
  expect(under(root.name, key).commonName).toBe('leaf')
  const namesake = issue('root', { curve: 'P-384', caDepth: 1 })
  expect((await failure(() => under(root.name, createPublicKey(namesake.privateKey)))).code).toBe('ROOT_UNTRUSTED')
  expect((await failure(() => under(leaf.name, key))).code).toBe('ROOT_UNTRUSTED')
})

test.each([0, 11])('a chain of %i certificates is refused', async (length) => {
  const error = await failure(() => checkDerChain(new Array(length).fill(root.der), 'The chain', context()))
  expect(error.message).toContain('it must have 1 to 10')
})
