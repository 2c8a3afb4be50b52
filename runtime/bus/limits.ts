/** The bus's limits. docs/limits.md lists them for users. */
export const BUS_LIMITS = {
  frameBytes: 16 * 2 ** 20,
  nesting: 64,
  items: 250_000,
  bigintBytes: 128,
  /** Calls, and separately streams, that one caller may have open at one service. */
  window: 64,
  /** The request bytes of those calls. */
  windowBytes: 32 * 2 ** 20,
  /** Stream items sent and not yet consumed. */
  streamCredit: 32,
  /** What the host holds for a module that is not reading. */
  backlogBytes: 64 * 2 ** 20,
  backlogFrames: 16_384,
  defaultTimeoutMs: 10_000,
} as const
