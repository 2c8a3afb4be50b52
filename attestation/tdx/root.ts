import type { Anchor } from '../x509/chain.js'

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
