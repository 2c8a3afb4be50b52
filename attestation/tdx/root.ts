import { sha256, toHex } from '../bytes.js'
import { CodedError, messageOf } from '../coded-error.js'
import { Malformed } from '../malformed.js'
import { textOf } from '../text.js'
import { parseCertificate } from '../x509/certificate.js'
import type { Anchor } from '../x509/chain.js'
import { decodePemBlock, splitPem } from '../x509/pem.js'

/** Names the simulator's certificates. It chooses the wording of a refusal, and nothing else. */
export const SIMULATOR_ORGANIZATION = 'Redoubt Simulator'

/** The Intel SGX Root CA. */
export const INTEL_ROOT: Anchor = {
  fingerprint: '0x44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3',
  explain: ({ organization }) =>
    organization === SIMULATOR_ORGANIZATION
      ? "This is simulated evidence. To accept it, pass the simulator's root with --trust-root (trustRoot)."
      : "It does not come from Intel's hardware; do not trust it.",
}

/** Intel's root, or `trustRoot` in its place. */
export function anchorFor(trustRoot: string | Uint8Array | undefined): Anchor {
  if (trustRoot === undefined) return INTEL_ROOT
  const fingerprint = toHex(sha256(readRoot(trustRoot)))
  if (fingerprint === INTEL_ROOT.fingerprint) return INTEL_ROOT
  return {
    fingerprint,
    explain: ({ organization }) =>
      organization === SIMULATOR_ORGANIZATION
        ? 'The simulator makes a new root at each start; pass the root of this run.'
        : "--trust-root (trustRoot) replaces Intel's root; leave it out for real hardware.",
  }
}

function readRoot(trustRoot: string | Uint8Array): Buffer {
  try {
    const [block = '', ...others] = splitPem(textOf(trustRoot, 'it').trim())
    if (others.length > 0) throw new Malformed(`it holds ${others.length + 1} certificates`)
    const der = decodePemBlock(block)
    parseCertificate(der)
    return der
  } catch (error) {
    throw new CodedError(
      'OPTION_INVALID',
      `The trust root cannot be read: ${messageOf(error)}. Pass the content of one PEM certificate.`,
    )
  }
}
