// Checks what the other end of a connection sent. Clients and servers do it alike.

import type { TLSSocket } from 'node:tls'
import { toHex } from '../../base/bytes.js'
import { printable } from '../../base/malformed.js'
import type { Binding } from '../binding.js'
import { parseAs, VerificationError } from '../errors.js'
import type { Platform } from '../platform/platform.js'
import type { Verified } from '../verified.js'
import type { Verifier } from '../verifier.js'
import { type Certificate, parseCertificate } from '../x509/certificate.js'
import { type Message, NO_EVIDENCE } from './message.js'
import type { VerifiedPeer } from './peer.js'

/** Flashbots' type names. It has none for Nitro, so `aws-nitro` is ours. */
const PLATFORM_OF_TYPE = new Map<string, Verified['platform']>([
  ['dcap-tdx', 'tdx'],
  ['gcp-tdx', 'tdx'],
  ['qemu-tdx', 'tdx'],
  ['azure-tdx', 'azure-tdx'],
  ['aws-nitro', 'nitro'],
])

export const TYPE_OF_PLATFORM: Readonly<Record<Platform['name'], string>> = {
  tdx: 'dcap-tdx',
  'sim-tdx': 'dcap-tdx',
  'azure-tdx': 'azure-tdx',
  nitro: 'aws-nitro',
  'sim-nitro': 'aws-nitro',
}

/** Undefined if the peer showed none. TLS has checked that the peer holds its key, and nothing else. */
export function peerCertificate(socket: TLSSocket): (Certificate & { readonly der: Buffer }) | undefined {
  const der = socket.getPeerX509Certificate()?.raw
  return der && { ...parseAs('CERTIFICATE_INVALID', "The peer's certificate", () => parseCertificate(der)), der }
}

/** `who` opens a sentence. `verify` must check the binding. */
export async function verifyPeer(
  who: string,
  { type, evidence }: Message,
  attachments: object | undefined,
  verify: (evidence: Uint8Array) => Promise<Verified>,
): Promise<VerifiedPeer> {
  if (type === NO_EVIDENCE.type) {
    throw new VerificationError(
      'EVIDENCE_ABSENT',
      `${who} sent no evidence. It runs on the platform "none" or outside an enclave, or does not attest in this protocol. Start it in an enclave, or on a simulator for tests. Nitro and Azure attest with --protocol post-handshake only.`,
    )
  }
  const platform = PLATFORM_OF_TYPE.get(type)
  if (!platform) {
    throw new VerificationError(
      'EVIDENCE_UNSUPPORTED',
      `${who} sent evidence of type "${printable(type)}"; this version verifies ${[...PLATFORM_OF_TYPE.keys()].join(', ')}.`,
    )
  }
  const document = attachments && Buffer.from(JSON.stringify({ ...attachments, evidence: toHex(evidence) }))
  const attestation = await verify(document ?? evidence)
  // The type goes into a header that others trust.
  if (attestation.platform === platform) return { type, attestation }
  throw new VerificationError(
    'EVIDENCE_UNSUPPORTED',
    `${who} sent evidence from ${attestation.platform} under the type "${type}", which stands for ${platform}. Correct its attestation type.`,
  )
}

export function verifyClient(
  verifier: Verifier,
  source: string,
  message: Message,
  binding: Binding,
  attachments?: object,
): Promise<VerifiedPeer> {
  return verifyPeer(`The client at ${source}`, message, attachments, (bytes) => verifier.verify(bytes, { binding }))
}
