/** The PBS module's limits. docs/limits.md lists them for users. */
export const LIMITS = {
  relays: 64,
  muxes: 1024,
  headerBytes: 16 * 2 ** 10,
  requestMs: 30_000,
  /** Longer than an epoch, so that the beacon node is the one to close, and never sends a block into a closing socket. */
  idleMs: 600_000,
  /** Of all open bodies and unread replies. */
  heldBytes: 256 * 2 ** 20,
  registrationsBytes: 96 * 2 ** 20,
  registrations: 200_000,
  registrationBytes: 8192,
  batchesAtOnce: 32,
  blockBytes: 20 * 2 ** 20,
  blockValues: 500_000,
  bidBytes: 5 * 2 ** 20,
  bidValues: 70_000,
  /** Checking a larger bid could threaten the deadline, so it begins only with a millisecond left for each so many. */
  largeBidBytes: 128 * 2 ** 10,
  bidBytesAMs: 2500,
  pollsOfRelay: 64,
  framesOfRelay: 2000,
  /** The latest of one relay in one auction. */
  bidsKept: 8,
  badSignaturesOfRelay: 2,
  payloadBytes: 48 * 2 ** 20,
  payloadValues: 200_000,
  /** Of a reply that carries no message. */
  noticeBytes: 64 * 2 ** 10,
  recordSlots: 16_384,
  /** Auctions, and submissions, in one slot's record. */
  requestsOfSlot: 4,
  recordRead: 64,
} as const
