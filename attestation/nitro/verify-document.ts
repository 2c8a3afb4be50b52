// The steps of AWS's "Nitro Enclaves Attestation Process", section 3.2. AWS publishes no revocation lists for it.

import { asBuffer, fromHex, type Hex, isZero, toHex } from '../../base/bytes.js'
import type { Store } from '../../base/memo.js'
import { VerificationError } from '../errors.js'
import type { NitroFacts } from '../verified.js'
import { USAGE } from '../x509/certificate.js'
import { type Anchor, type ChainContext, type Chained, checkDerChain, nameOf } from '../x509/chain.js'
import { checkValidity } from '../x509/validity.js'
import { isSignedWith, type NitroDocument, type Payload, parseDocument, registersOf } from './document.js'
import { AWS_ROOT } from './root.js'
import { nitroWorkloadId } from './workload-id.js'

export { looksLikeNitro, readNitroRegisters } from './document.js'
export { nitroWorkloadId }

export type NitroContext = {
  /** Takes the place of AWS's root. */
  readonly trustRoot: Anchor | undefined
  readonly certificates: Store<Chained>
}

/** Receives the facts once their signatures hold, so that a later refusal can show them. */
type Established = { [Fact in keyof NitroFacts]?: unknown }

/** Checks that a document is genuine and its certificates are in date at `at`. It judges no policy. */
export function verifyNitro(
  bytes: Uint8Array,
  at: number,
  context: NitroContext,
  established: Established,
): NitroFacts {
  const document = parseDocument(bytes)
  const anchor = context.trustRoot ?? AWS_ROOT
  const leaf = checkLeaf(document.payload, { anchor, certificates: context.certificates })
  checkSignature(document, leaf)
  const facts = factsOf(document.payload, leaf, anchor)
  Object.assign(established, facts)
  checkValidity(leaf.validity, at)
  return facts
}

function checkLeaf({ certificate, cabundle }: Payload, context: ChainContext): Chained {
  const chain = [certificate, ...cabundle.toReversed()].map(asBuffer)
  const leaf = checkDerChain(chain, "The Nitro document's certificate chain", context, ['P-384'])
  if (leaf.caDepth === undefined && leaf.usage & USAGE.digitalSignature) return leaf
  throw new VerificationError(
    'CERTIFICATE_INVALID',
    `The document names ${nameOf(leaf)} as its signer, which is a CA or may not sign. Get an unaltered copy of the document.`,
  )
}

function checkSignature(document: NitroDocument, leaf: Chained): void {
  if (isSignedWith(document, leaf.key)) return
  throw new VerificationError(
    'DOCUMENT_SIGNATURE',
    `The Nitro document does not carry the signature of ${nameOf(leaf)}. It was altered after signing; get a new one.`,
  )
}

function factsOf(payload: Payload, leaf: Chained, anchor: Anchor): NitroFacts {
  const registers = registersOf(payload)
  const hexOrNull = (bytes: Uint8Array | null | undefined): Hex | null => (bytes ? toHex(bytes) : null)
  return {
    platform: 'nitro',
    simulated: anchor.fingerprint !== AWS_ROOT.fingerprint,
    // Debug mode zeroes PCR0 to PCR2. No measured image gives a zero PCR0, whatever the others hold.
    debug: isZero(fromHex(registers.pcr0)),
    tcbStatus: null,
    advisoryIds: [],
    registers,
    reportData: hexOrNull(payload.user_data),
    workloadId: nitroWorkloadId(registers),
    issuedAt: new Date(payload.timestamp).toISOString(),
    expires: new Date(Math.min(...leaf.validity.map(({ until }) => until))).toISOString(),
    nitro: { moduleId: payload.module_id, nonce: hexOrNull(payload.nonce), publicKey: hexOrNull(payload.public_key) },
  }
}
