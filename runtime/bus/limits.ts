/** The bus's limits. docs/limits.md lists them for users. */
export const BUS_LIMITS = {
  frameBytes: 16 * 2 ** 20,
  nesting: 64,
  items: 250_000,
  bigintBytes: 128,
  /** Calls, and separately streams, that one caller may have open at one service. */
  window: 64,
  /** The request bytes of those calls. A larger request goes alone. */
  windowBytes: 2 * 2 ** 20,
  /** How long a cancelled handler that does not finish keeps its place in the window. */
  cancelGraceMs: 30_000,
  /** Stream items sent and not yet consumed. */
  streamCredit: 32,
  /** What the host holds for a module that is not reading. */
  backlogBytes: 64 * 2 ** 20,
  backlogFrames: 16_384,
  defaultTimeoutMs: 10_000,
} as const

export type Window = { open: number; bytes: number }

/** A caller has one window for calls and one for streams at each port. `context` is the other side's. */
export function windowKey(context: number, port: number, kind: number): number {
  return (context * 2 ** 32 + port) * 4 + kind
}

export function hasRoom({ open, bytes }: Window, requestBytes: number): boolean {
  return open === 0 || (open < BUS_LIMITS.window && bytes + requestBytes <= BUS_LIMITS.windowBytes)
}
