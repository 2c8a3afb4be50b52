/** The bounds on Fabric's messages. docs/limits.md lists them for users. */
export const FABRIC_LIMITS = {
  constraints: 256,
  receivers: 256,
  messagesOfSlot: 256,
  bodyBytes: 32 * 2 ** 20,
  values: 100_000,
} as const

/** The forks in which Fabric's constraints can be proven. That takes a header's transactions root, which Gloas's bids lack. */
export const FABRIC_FORKS = ['deneb', 'electra', 'fulu'] as const
