/** The builder's fixed limits. docs/limits.md lists them for users. */
export const LIMITS = {
  bodyBytes: 8 * 2 ** 20,
  heldBytes: 128 * 2 ** 20,
  values: 100_000,
  batchCalls: 100,
  requestMs: 20_000,
  bundleTransactions: 100,
  /** Without sidecars. */
  bundleBytes: 300_000,
  bundleBlobs: 21,
  blocksAhead: 100n,
  /** Simulations and sidecar checks that wait, in all and for one signer. */
  waitingCalls: 64,
  callsOfSigner: 4,
  callMs: 5000,
  statuses: 200_000,
  /** Under EIP-7934's 8 MiB, with room for the header and our own transactions. */
  blockBytes: 8_000_000,
  /** For a payout or a refund to a contract. */
  paymentGas: 300_000n,
  proofGas: 3_000_000n,
  assertionBytes: 256 * 2 ** 10,
  /** For a constructor and `triggers()` together. */
  loadingGas: 16_777_216n,
  triggers: 1024,
  /** For all the functions that one transaction sets off. */
  assertionsGas: 100_000_000n,
  persistentValues: 256n,
  flowSeconds: 30n * 86_400n,
  flowWatches: 32,
  /** How long a block waits for the flows of an oracle's adopter. */
  historyMs: 1000,
  /** What an ordering module is shown: in a batch, of one transaction, and in one log. */
  rankedOrders: 1000,
  shownLogs: 64,
  shownLogBytes: 512,
} as const

/** How long a transaction from `eth_sendRawTransaction` is tried. */
export const RAW_TRANSACTION_BLOCKS = 5n
