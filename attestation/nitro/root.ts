import { SIMULATOR_ORGANIZATION } from '../tdx/root.js'
import type { Anchor } from '../x509/chain.js'

/** The root of AWS Nitro Enclaves, "aws.nitro-enclaves". Every document carries it, so its hash is enough. */
export const AWS_ROOT: Anchor = {
  fingerprint: '0x641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b',
  explain: ({ organization }) =>
    organization === SIMULATOR_ORGANIZATION
      ? "This is simulated evidence. To accept it, pass the simulator's root with --trust-root (trustRoot)."
      : "It does not come from AWS's hardware; do not trust it.",
}
