// The one list of forks, and what is known of each. A name without its record does not compile.

/** The consensus forks that Redoubt knows of, oldest first. */
export const FORK_NAMES = ['deneb', 'electra', 'fulu', 'gloas'] as const

/** A consensus fork's name, as the Beacon API writes it. */
export type ForkName = (typeof FORK_NAMES)[number]

/** What a transaction pays before it runs, where a block has one kind of gas. */
type SingleGas = {
  readonly kind: 'single'
  /** Also all that a plain transfer costs. */
  readonly transaction: number
  readonly creation: number
  readonly initCodeWord: number
  /** A zero byte of data is one token, and any other byte four (EIP-7623). */
  readonly token: number
  readonly floorToken: number
  readonly accessAddress: number
  readonly accessKey: number
  /** EIP-7702's, in a fork that has it. */
  readonly authorization: { readonly charged: number; readonly refundedIfAccountExists: number } | undefined
  /** A refund is at most the gas used, divided by this. */
  readonly refundQuotient: number
}

/**
 * The same where a block sums execution gas and state gas apart (EIP-8037). It shares no price's name with `SingleGas`,
 * so code that was written for one kind does not compile for the other.
 */
type SplitGas = {
  readonly kind: 'split'
  readonly intrinsic: {
    readonly base: number
    readonly otherRecipient: number
    readonly valueToOther: number
    readonly creation: number
    readonly authorization: number
    readonly accessAddress: number
    readonly accessKey: number
    readonly floorByte: number
  }
  readonly stateByte: number
  /** What a transaction's limit has beyond this can pay only for state. */
  readonly mostExecutionGas: number
}

type ForkRecord<Name> = {
  readonly name: Name
  /** Its place among all consensus forks, from phase 0. */
  readonly number: number
  /**
   * How a proposer buys a block. With `blinded-block` it signs a header, and a relay reveals the payload. With
   * `staked-bid` its block holds a builder's bid, and the builder publishes the payload (EIP-7732).
   */
  readonly exchange: 'blinded-block' | 'staked-bid'
  /** The execution fork that came with it. */
  readonly execution: string
  readonly gas: SingleGas | SplitGas
  /** On one transaction. Undefined where only the block's own limit holds. */
  readonly limits: {
    readonly gas: number | undefined
    readonly blobs: number | undefined
    readonly initCodeBytes: number
  }
  readonly blobs: {
    readonly sidecarVersion: 0 | 1
    readonly proofsPerBlob: number
    /** At the fork's start on the named chains. From Fulu on a chain can raise it between forks: ask `eth_config`. */
    readonly firstSchedule: { readonly max: number; readonly baseFeeUpdateFraction: number }
  }
  /** The kinds of EIP-7685 request that a block can hold, each at the index of its type. */
  readonly requests: readonly string[]
}

const CANCUN_GAS = {
  kind: 'single',
  transaction: 21_000,
  creation: 32_000,
  initCodeWord: 2,
  token: 4,
  floorToken: 0,
  accessAddress: 2400,
  accessKey: 1900,
  authorization: undefined,
  refundQuotient: 5,
} as const

const PRAGUE_GAS = {
  kind: 'single',
  transaction: 21_000,
  creation: 32_000,
  initCodeWord: 2,
  token: 4,
  floorToken: 10,
  accessAddress: 2400,
  accessKey: 1900,
  authorization: { charged: 25_000, refundedIfAccountExists: 12_500 },
  refundQuotient: 5,
} as const

/**
 * Each fork's rules, as data. Get a slot's with `forkAt`, which refuses a fork that the caller does not speak.
 *
 * @example
 * const { sidecarVersion } = FORKS.fulu.blobs
 */
export const FORKS = {
  deneb: {
    name: 'deneb',
    number: 4,
    exchange: 'blinded-block',
    execution: 'cancun',
    gas: CANCUN_GAS,
    limits: { gas: undefined, blobs: undefined, initCodeBytes: 49_152 },
    blobs: { sidecarVersion: 0, proofsPerBlob: 1, firstSchedule: { max: 6, baseFeeUpdateFraction: 3_338_477 } },
    requests: [],
  },
  electra: {
    name: 'electra',
    number: 5,
    exchange: 'blinded-block',
    execution: 'prague',
    gas: PRAGUE_GAS,
    limits: { gas: undefined, blobs: undefined, initCodeBytes: 49_152 },
    blobs: { sidecarVersion: 0, proofsPerBlob: 1, firstSchedule: { max: 9, baseFeeUpdateFraction: 5_007_716 } },
    requests: ['deposits', 'withdrawals', 'consolidations'],
  },
  fulu: {
    name: 'fulu',
    number: 6,
    exchange: 'blinded-block',
    execution: 'osaka',
    gas: PRAGUE_GAS,
    // EIP-7825 and EIP-7594.
    limits: { gas: 16_777_216, blobs: 6, initCodeBytes: 49_152 },
    blobs: { sidecarVersion: 1, proofsPerBlob: 128, firstSchedule: { max: 9, baseFeeUpdateFraction: 5_007_716 } },
    requests: ['deposits', 'withdrawals', 'consolidations'],
  },
  // Nothing in Redoubt speaks it yet. Its exchange and its kind of gas keep it out of all code that is typed for Fulu's.
  gloas: {
    name: 'gloas',
    number: 7,
    exchange: 'staked-bid',
    execution: 'amsterdam',
    gas: {
      kind: 'split',
      // EIP-2780, EIP-7976 and EIP-8038.
      intrinsic: {
        base: 12_000,
        otherRecipient: 3000,
        valueToOther: 6000,
        creation: 12_000,
        authorization: 7816,
        accessAddress: 2900,
        accessKey: 2000,
        floorByte: 64,
      },
      stateByte: 1530,
      mostExecutionGas: 16_777_216,
    },
    limits: { gas: 4_294_967_295, blobs: 6, initCodeBytes: 131_072 },
    blobs: { sidecarVersion: 1, proofsPerBlob: 128, firstSchedule: { max: 21, baseFeeUpdateFraction: 11_684_671 } },
    requests: ['deposits', 'withdrawals', 'consolidations', 'builderDeposits', 'builderExits'],
  },
} as const satisfies { readonly [Name in ForkName]: ForkRecord<Name> }

/** The record of one of these forks. */
export type Fork<Name extends ForkName = ForkName> = (typeof FORKS)[Name]

/** The forks in which a proposer signs a blinded block. */
export type BlindedFork = Extract<Fork, { readonly exchange: 'blinded-block' }>

/** The forks in which a block has one kind of gas. */
export type SingleGasFork = Extract<Fork, { readonly gas: { readonly kind: 'single' } }>

/** The execution forks that Redoubt can run transactions in. */
export type ExecutionFork = 'prague' | 'osaka'

/** Their records, for code that has only the execution fork's name. */
export const EXECUTION_FORKS: { readonly [Name in ExecutionFork]: Extract<Fork, { readonly execution: Name }> } = {
  prague: FORKS.electra,
  osaka: FORKS.fulu,
}
