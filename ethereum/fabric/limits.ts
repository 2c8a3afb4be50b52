/** The bounds on Fabric's messages. docs/limits.md lists them for users. */
export const FABRIC_LIMITS = {
  constraints: 256,
  receivers: 256,
  messagesOfSlot: 256,
  bodyBytes: 32 * 2 ** 20,
  values: 100_000,
} as const
