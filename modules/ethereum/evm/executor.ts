// Runs transactions on flat state. ethereumjs runs the code. The steps around it are here, which lets a plain transfer
// skip the EVM, and keeps the tip out of a transaction's trace, where every transaction would conflict with every other.

import { createEVM, type EVM, type EVMRunCallOpts, type ExecResult } from '@ethereumjs/evm'
import { Address } from '@ethereumjs/util'
import type { Hex } from 'redoubt/module'
import { BLOB_GAS, least, most } from '../fees.js'
import { fromHex, toBytes, toHex, ZERO_ADDRESS } from '../hex.js'
import type { Message } from '../transactions.js'
import type { ExecutionFork } from './execution-forks.js'
import { AUTHORIZATION_GAS, intrinsicGas, staticProblem } from './intrinsic-gas.js'
import { rulesFor } from './rules.js'
import { codeOf, isDelegation, NO_ACCOUNT, NO_CODE, type State, slotKey } from './state.js'
import { StateManager } from './state-manager.js'

const SYSTEM = { address: '0xfffffffffffffffffffffffffffffffffffffffe', gas: 30_000_000n } as const
const BEACON_ROOTS = '0x000f3df6d732807ef1319fb7b8bb8522d0beac02'
const HISTORY = { address: '0x0000f90827f1c53a10cb7a02335b175320002935', slots: 8191n } as const
const NOTHING = new Uint8Array()

/** The block that is being made. */
export type BlockEnv = {
  readonly chainId: bigint
  readonly fork: ExecutionFork
  readonly parentHash: Hex
  readonly number: bigint
  readonly timestamp: bigint
  readonly coinbase: Hex
  readonly prevRandao: Hex
  readonly gasLimit: bigint
  readonly baseFee: bigint
  readonly blobBaseFee: bigint
}

export type EventLog = { readonly address: Hex; readonly topics: readonly Hex[]; readonly data: Uint8Array }

export type Receipt = {
  /** Why it reverted or halted. */
  readonly error: string | undefined
  readonly gasUsed: bigint
  /** For the coinbase. The caller credits it. */
  readonly tip: bigint
  readonly output: Uint8Array
  readonly logs: readonly EventLog[]
  readonly created: Hex | undefined
}

/** `invalid` continues the sentence "The transaction …", and then nothing has changed. */
export type Outcome = Receipt | { readonly invalid: string }

type Run = Pick<Receipt, 'error' | 'output' | 'logs' | 'created'> & { readonly gas: bigint; readonly refund: bigint }

const addressOf = (hex: Hex): Address => new Address(fromHex(hex))

/** It runs one transaction at a time. */
export class Executor {
  readonly #evm: EVM
  readonly #manager: StateManager
  #state!: State

  static async create(chainId: bigint, fork: ExecutionFork): Promise<Executor> {
    const stateManager = new StateManager()
    // BLOCKHASH reaches back 256 blocks, all of which EIP-2935 keeps in the state.
    const getBlock = async (number: number) => {
      const hash = await executor.#state.get(slotKey(HISTORY.address, BigInt(number) % HISTORY.slots))
      return { hash: () => toBytes(hash as bigint, 32) }
    }
    const blockchain = { getBlock, putBlock: async () => {}, shallowCopy: () => blockchain }
    const customOpcodes = [
      { opcode: 0x5b, opcodeName: 'JUMPDEST', baseFee: 1, logicFunction: () => stateManager.checkTime() },
    ]
    const executor: Executor = new Executor(
      await createEVM({ common: rulesFor(chainId, fork), stateManager, blockchain, customOpcodes }),
      stateManager,
    )
    return executor
  }

  private constructor(evm: EVM, manager: StateManager) {
    this.#evm = evm
    this.#manager = manager
  }

  /** The system calls that come before a block's transactions: EIP-4788 and EIP-2935. */
  async openBlock(state: State, env: BlockEnv, parentBeaconBlockRoot: Hex): Promise<void> {
    for (const [to, data] of [
      [BEACON_ROOTS, parentBeaconBlockRoot],
      [HISTORY.address, env.parentHash],
    ] as const) {
      const message = { from: SYSTEM.address, to, data: fromHex(data), value: 0n, nonce: 0n, maxFee: 0n, maxTip: 0n }
      await this.#call(state, env, { ...message, gasLimit: SYSTEM.gas }, SYSTEM.gas, 0n)
    }
  }

  /** Rejects with `TOO_SLOW` once `performance.now()` passes `deadline`, and the caller then reverts the state. */
  async run(state: State, env: BlockEnv, message: Message, deadline = Infinity): Promise<Outcome> {
    const { from, gasLimit, maxFee, maxTip, blobHashes = [] } = message
    const sender = await state.account(from)
    const invalid = staticProblem(message, env.fork) ?? problemIn(env, sender, message)
    if (invalid) return { invalid }
    const price = least(maxFee, env.baseFee + maxTip)
    const upFront = gasLimit * price + BigInt(blobHashes.length) * BLOB_GAS * env.blobBaseFee
    state.set(from, { ...sender, nonce: sender.nonce + 1n, balance: sender.balance - upFront })
    const { gas: intrinsic, floor } = intrinsicGas(message)
    const { gas, refund, ...run } =
      (await this.#transfer(state, message)) ??
      (await this.#call(state, env, message, gasLimit - intrinsic, price, deadline))
    const spent = intrinsic + gas - least(refund, (intrinsic + gas) / 5n)
    const gasUsed = most(spent, floor)
    await state.credit(from, (gasLimit - gasUsed) * price)
    return { ...run, gasUsed, tip: gasUsed * (price - env.baseFee) }
  }

  /** Undefined unless there is no code to run. */
  async #transfer(state: State, { from, to, value, authorizations }: Message): Promise<Run | undefined> {
    if (!to || authorizations || this.#evm.precompiles.has(to.slice(2))) return undefined
    if ((await state.account(to)).code !== NO_CODE) return undefined
    await state.credit(from, -value)
    await state.credit(to, value)
    return { error: undefined, output: NOTHING, logs: [], created: undefined, gas: 0n, refund: 0n }
  }

  async #call(
    state: State,
    env: BlockEnv,
    message: Message,
    gasLimit: bigint,
    gasPrice: bigint,
    deadline = Infinity,
  ): Promise<Run> {
    const { from, to, value, data, accessList = [], blobHashes } = message
    const { journal, precompiles, transientStorage } = this.#evm
    const mark = state.mark()
    this.#state = state
    this.#manager.begin(state, deadline)
    journal.cleanJournal()
    transientStorage.clear()
    for (const address of [...precompiles.keys(), from, to ?? from, env.coinbase]) journal.addAlwaysWarmAddress(address)
    for (const [address, slots] of accessList) {
      journal.addAlwaysWarmAddress(address)
      for (const slot of slots) journal.addAlwaysWarmSlot(address, slot)
    }
    const refund = await this.#authorize(state, env, message)
    const { execResult: result, createdAddress } = await this.#evm.runCall({
      ...{ block: blockOf(env), caller: addressOf(from), to: to && addressOf(to), value, data, gasLimit, gasPrice },
      ...{ blobVersionedHashes: blobHashes as Hex[] | undefined, skipNonceIncrement: true },
    })
    removeDestroyed(state, mark, result)
    return {
      error: result.exceptionError?.error,
      output: new Uint8Array(result.returnValue),
      logs: (result.logs ?? []).map(([address, topics, data]) => ({
        address: toHex(address),
        topics: topics.map(toHex),
        data: new Uint8Array(data),
      })),
      created: createdAddress && toHex(createdAddress.bytes),
      gas: result.executionGasUsed,
      refund: refund + (result.gasRefund ?? 0n),
    }
  }

  /** EIP-7702. An authorization that does not hold is passed over. Gives the refund. */
  async #authorize(state: State, env: BlockEnv, { authorizations = [] }: Message): Promise<bigint> {
    let refund = 0n
    for (const { chainId, address, nonce, authority } of authorizations) {
      if (!authority || (chainId !== 0n && chainId !== env.chainId) || nonce === 2n ** 64n - 1n) continue
      this.#evm.journal.addAlwaysWarmAddress(authority)
      const account = await state.account(authority)
      if ((account.code !== NO_CODE && !isDelegation(account.code)) || account.nonce !== nonce) continue
      if (nonce > 0n || account.balance > 0n || account.code !== NO_CODE)
        refund += AUTHORIZATION_GAS.refundedIfAccountExists
      const code = address === ZERO_ADDRESS ? NO_CODE : codeOf(fromHex(`0xef0100${address.slice(2)}`))
      state.set(authority, { ...account, nonce: nonce + 1n, code })
    }
    return refund
  }
}

function problemIn(env: BlockEnv, sender: typeof NO_ACCOUNT, message: Message): string | undefined {
  const { nonce, gasLimit, maxFee, value, maxBlobFee, blobHashes = [] } = message
  if (nonce !== sender.nonce) return `has the nonce ${nonce}, and its sender's is ${sender.nonce}`
  if (sender.code !== NO_CODE && !isDelegation(sender.code)) return 'is from an account with code'
  if (maxFee < env.baseFee) return `has a fee cap of ${maxFee}, below the base fee of ${env.baseFee}`
  if (maxBlobFee !== undefined && maxBlobFee < env.blobBaseFee)
    return `has a blob fee cap below the fee of ${env.blobBaseFee}`
  const cost = value + gasLimit * maxFee + BigInt(blobHashes.length) * BLOB_GAS * (maxBlobFee ?? 0n)
  return sender.balance < cost ? `can cost ${cost} wei, and its sender has ${sender.balance}` : undefined
}

/** EIP-6780: only a contract that was created in this transaction goes, so all of its storage was written in it. */
function removeDestroyed(state: State, mark: number, { selfdestruct, createdAddresses }: ExecResult): void {
  for (const address of selfdestruct?.keys() ?? []) {
    if (!createdAddresses?.has(address)) continue
    for (const key of state.keysWrittenSince(mark))
      if (key.startsWith(address)) state.set(key, key === address ? NO_ACCOUNT : 0n)
  }
}

function blockOf({
  number,
  timestamp,
  coinbase,
  prevRandao,
  gasLimit,
  baseFee,
  blobBaseFee,
}: BlockEnv): EVMRunCallOpts['block'] {
  const fees = { baseFeePerGas: baseFee, getBlobGasPrice: () => blobBaseFee }
  return {
    header: {
      number,
      timestamp,
      coinbase: addressOf(coinbase),
      difficulty: 0n,
      prevRandao: fromHex(prevRandao),
      gasLimit,
      ...fees,
    },
  }
}
