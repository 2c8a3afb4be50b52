import { sha256, toHex } from '../base/bytes.js'
import { CodedError, messageOf } from '../base/coded-error.js'
import { Malformed } from '../base/malformed.js'
import { textOf } from '../base/text.js'
import { SIMULATOR_ORGANIZATION } from './tdx/root.js'
import { parseCertificate } from './x509/certificate.js'
import type { Anchor } from './x509/chain.js'
import { decodePemBlock, splitPem } from './x509/pem.js'

/** A root that the caller gives, such as a simulator's. */
export function readOwnRoot(trustRoot: string | Uint8Array): Anchor {
  const certificate = readRoot(trustRoot)
  const fingerprint = toHex(sha256(certificate))
  return {
    fingerprint,
    certificate,
    explain: ({ organization }) =>
      organization === SIMULATOR_ORGANIZATION
        ? 'The simulator makes a new root at each start; pass the root of this run, or let simulators share one with --simulator-root.'
        : "--trust-root (trustRoot) replaces the vendor's root; leave it out for real hardware.",
  }
}

function readRoot(trustRoot: string | Uint8Array): Buffer {
  try {
    const text = textOf(trustRoot, 'it').trim()
    if (/^[^\n]+\.(pem|crt)$/.test(text)) throw new Malformed('it looks like a path')
    if (text.includes('PRIVATE KEY'))
      throw new Malformed('it holds a private key; the root alone is the file that `run` prints')
    const [block = '', ...others] = splitPem(text.replace(/^[ \t]+|[ \t]+$/gm, ''))
    if (others.length > 0) throw new Malformed(`it holds ${others.length + 1} certificates`)
    const der = decodePemBlock(block)
    parseCertificate(der)
    return der
  } catch (error) {
    throw new CodedError(
      'OPTION_INVALID',
      `The trust root cannot be read: ${messageOf(error).replace(/\.$/, '')}. Pass the content of one PEM certificate.`,
    )
  }
}
