/** The gateway's fixed limits. docs/limits.md lists them for users. */
export const LIMITS = {
  bodyBytes: 4 * 2 ** 20,
  heldBytes: 64 * 2 ** 20,
  values: 10_000,
  batchCalls: 100,
  requestMs: 20_000,
  /** Without its sidecar, as nodes' pools have it. */
  transactionBytes: 128 * 2 ** 10,
  /** Requests whose blobs are being checked. */
  blobChecks: 4,
  screeningMs: 10_000,
  /** How far the node may be behind the clock. */
  lagSlots: 64,
} as const
