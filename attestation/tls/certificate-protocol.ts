// Flashbots' first protocol (cvm-reverse-proxy, attested-get): a nonce in the SNI, and evidence in the certificate.
import * as z from 'zod'
import { asBuffer, sha256 } from '../../base/bytes.js'
import { Malformed, parseJson, parseShape } from '../../base/malformed.js'
import type { Binding } from '../binding.js'
import { parseAs } from '../errors.js'
import type { Certificate } from '../x509/certificate.js'
import { oid } from '../x509/der.js'
import { bits, sequence } from '../x509/der-writer.js'
import { extension, issueCertificate } from '../x509/issue.js'
import { toPem } from '../x509/pem.js'
import { type Message, NO_EVIDENCE } from './message.js'

export const NONCE_BYTES = 32

/** By the type name that Flashbots' proxy reports for each. */
const EXTENSIONS = { 'qemu-tdx': oid('1.3.9900.5.99'), 'azure-tdx': oid('1.3.9900.4.3') } as const

type PublicKey = Pick<Certificate, 'keyAlgorithm' | 'publicKey'>

/** SubjectPublicKeyInfo, in DER. */
const keyInfoOf = ({ keyAlgorithm, publicKey }: PublicKey): Buffer => sequence(keyAlgorithm, bits(publicKey))

const dcapDocument = z.object({ RawQuote: z.base64(), UserData: z.base64() })

/** The padded base64 of 32 bytes ends in `=`, which no host name has. */
export function nonceIn(serverName: string): Buffer | undefined {
  const nonce = Buffer.from(serverName, 'base64')
  return nonce.length === NONCE_BYTES && nonce.toString('base64') === serverName ? nonce : undefined
}

export function certificateBinding(key: PublicKey, nonce: Uint8Array): Binding {
  return { kind: 'certificate', publicKeyInfo: keyInfoOf(key), nonce }
}

/** The certificate extension that carries a TDX quote over `certificateBinding`. */
export function dcapExtension(key: PublicKey, quote: Uint8Array): Buffer {
  const document = { RawQuote: asBuffer(quote).toString('base64'), UserData: sha256(keyInfoOf(key)).toString('base64') }
  return extension(EXTENSIONS['qemu-tdx'], Buffer.from(JSON.stringify(document)))
}

/** A server's nonce travels as the common name of the one CA that it asks the client's certificate to be from. */
export function nonceAuthority(nonce: Buffer): string {
  const now = Date.now()
  const name = { commonName: nonce.toString('base64'), organization: 'Redoubt nonce' }
  return toPem(issueCertificate({ ...name, from: now, until: now }).der)
}

export function evidenceIn(certificate: Certificate): Message {
  return parseAs('EVIDENCE_MALFORMED', "The evidence in the peer's certificate", () => {
    const [found, another] = Object.entries(EXTENSIONS).flatMap(([type, id]) => {
      const evidence = certificate.extensions.get(id)?.value
      return evidence ? [{ type, evidence }] : []
    })
    if (another) throw new Malformed('there are two attestation documents')
    if (found?.type !== 'qemu-tdx') return found ?? NO_EVIDENCE
    const { RawQuote, UserData } = parseShape(dcapDocument, parseJson(found.evidence.toString()))
    if (!sha256(keyInfoOf(certificate)).equals(Buffer.from(UserData, 'base64'))) {
      throw new Malformed("its UserData is not the hash of the certificate's key")
    }
    return { type: found.type, evidence: Buffer.from(RawQuote, 'base64') }
  })
}
