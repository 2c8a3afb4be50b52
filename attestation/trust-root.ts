import { AZURE_ROOT_FINGERPRINT } from './azure/root.js'
import { AWS_ROOT } from './nitro/root.js'
import { readOwnRoot } from './own-root.js'
import { INTEL_ROOT } from './tdx/root.js'
import type { Anchor } from './x509/chain.js'

const VENDOR_ROOTS: readonly string[] = [INTEL_ROOT.fingerprint, AWS_ROOT.fingerprint, AZURE_ROOT_FINGERPRINT]

/** A root that stands in for every vendor's. Undefined if there is none, or if it is a vendor's own. */
export function readTrustRoot(trustRoot: string | Uint8Array | undefined): Anchor | undefined {
  if (trustRoot === undefined) return undefined
  const anchor = readOwnRoot(trustRoot)
  return VENDOR_ROOTS.includes(anchor.fingerprint) ? undefined : anchor
}
