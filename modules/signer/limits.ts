/** The signer's limits. docs/limits.md lists them for users. */
export const LIMITS = {
  bodyBytes: 2 ** 20,
  heldBytes: 32 * 2 ** 20,
  headerBytes: 16 * 2 ** 10,
  requestMs: 10_000,
  /** Longer than the 90 s for which Commit-Boost's client keeps a connection, so that it is the one to close it. */
  idleMs: 120_000,
  lockedOutAddresses: 65_536,
  moduleIdCharacters: 1024,
  /** Signatures that one module has asked for and not yet got. */
  openSignatures: 1024,
  proxiesOfModule: 65_536,
  generatedKeys: 10_000,
  recordEntries: 10_000_000,
  recordRead: 1000,
  threads: 32,
  keyFileBytes: 8 * 2 ** 20,
  scryptBytes: 256 * 2 ** 20,
  pbkdf2Rounds: 2 ** 24,
} as const

/** Signing threads on a machine with at least this many cores, unless `threads` says otherwise. */
export const DEFAULT_THREADS = 4
