// Runs transactions on flat state. ethereumjs runs the code. The steps around it are here, which lets a plain transfer
// skip the EVM, and keeps the tip out of a transaction's trace, where every transaction would conflict with every other.

import type { EVM, ExecResult } from '@ethereumjs/evm'
import type { ExecutionFork, TransactionMessage } from 'redoubt/ethereum'
import {
  EXECUTION_FORKS,
  GAS_PER_BLOB,
  intrinsicGas,
  maxBigInt,
  minBigInt,
  transactionProblem,
  ZERO_ADDRESS,
} from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'
import { type BlockEnv, blockOf, createFlatEvm, type FlatEvm, HISTORY, opcodesOf, toAddress } from './flat-evm.js'
import type { Recording } from './recording.js'
import { rulesFor } from './rules.js'
import { type Account, hashedCode, isDelegation, NO_ACCOUNT, NO_CODE, type State } from './state.js'
import type { StateManager } from './state-manager.js'

const SYSTEM = { address: '0xfffffffffffffffffffffffffffffffffffffffe', gas: 30_000_000n } as const
const BEACON_ROOTS = '0x000f3df6d732807ef1319fb7b8bb8522d0beac02'
const LOG_OPCODES = [0xa0, 0xa1, 0xa2, 0xa3, 0xa4]
const NOTHING = new Uint8Array()

export type { BlockEnv }

export type EventLog = { readonly address: Hex; readonly topics: readonly Hex[]; readonly data: Uint8Array }

export type ExecutionResult = {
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
export type Outcome = ExecutionResult | { readonly invalid: string }

type Run = Pick<ExecutionResult, 'error' | 'output' | 'logs' | 'created'> & {
  readonly gas: bigint
  readonly refund: bigint
}

/** It runs one transaction at a time. */
export class Executor {
  readonly #evm: EVM
  readonly #manager: StateManager
  #recording: Recording | undefined

  static async create(chainId: bigint, fork: ExecutionFork): Promise<Executor> {
    let recording = (): Recording | undefined => undefined
    const rules = rulesFor(chainId, fork, (data) => recording()?.noteHashed(data))
    const machine = await createFlatEvm(rules, () => ({
      customOpcodes: opcodesOf(rules, LOG_OPCODES).map((opcode) => ({
        ...opcode,
        logicFunction(run, common) {
          opcode.logicFunction(run, common)
          recording()?.noteLog()
        },
      })),
    }))
    const executor = new Executor(machine)
    recording = () => executor.#recording
    return executor
  }

  private constructor({ evm, manager }: FlatEvm) {
    this.#evm = evm
    this.#manager = manager
    const runCall = evm.runCall.bind(evm)
    evm.runCall = (options) => this.#recording?.around(options, runCall) ?? runCall(options)
  }

  /** The system calls that come before a block's transactions: EIP-4788 and EIP-2935. */
  async openBlock(state: State, env: BlockEnv, parentBeaconBlockRoot: Hex): Promise<void> {
    this.#recording = undefined
    const calls = [
      { to: BEACON_ROOTS, data: parentBeaconBlockRoot },
      { to: HISTORY.address, data: env.parentHash },
    ] as const
    for (const { to, data } of calls) {
      const message = { from: SYSTEM.address, to, data: fromHex(data), value: 0n, nonce: 0n, maxFee: 0n, maxTip: 0n }
      await this.#call(state, env, { ...message, gasLimit: SYSTEM.gas }, SYSTEM.gas, 0n)
    }
  }

  /** Rejects with `TOO_SLOW` once `performance.now()` passes `deadline`, and the caller then reverts the state. */
  async run(
    state: State,
    env: BlockEnv,
    message: TransactionMessage,
    deadline = Infinity,
    recording?: Recording,
  ): Promise<Outcome> {
    this.#recording = recording
    const { from, gasLimit, maxFee, maxTip, blobHashes = [] } = message
    const sender = await state.account(from)
    const invalid = transactionProblem(message, EXECUTION_FORKS[env.fork]) ?? problemIn(env, sender, message)
    if (invalid) return { invalid }
    const price = minBigInt(maxFee, env.baseFee + maxTip)
    const upFront = gasLimit * price + BigInt(blobHashes.length) * GAS_PER_BLOB * env.blobBaseFee
    state.set(from, { ...sender, nonce: sender.nonce + 1n, balance: sender.balance - upFront })
    const { gas: intrinsic, floor } = intrinsicGas(message, EXECUTION_FORKS[env.fork])
    const { gas, refund, ...run } =
      (await this.#transfer(state, message)) ??
      (await this.#call(state, env, message, gasLimit - intrinsic, price, deadline))
    const spent = intrinsic + gas - minBigInt(refund, (intrinsic + gas) / 5n)
    const gasUsed = maxBigInt(spent, floor)
    await state.credit(from, (gasLimit - gasUsed) * price)
    return { ...run, gasUsed, tip: gasUsed * (price - env.baseFee) }
  }

  /** Undefined unless there is no code to run. */
  async #transfer(state: State, message: TransactionMessage): Promise<Run | undefined> {
    const { from, to, value, authorizations } = message
    if (!to || authorizations || this.#evm.precompiles.has(to.slice(2))) return undefined
    if ((await state.account(to)).code !== NO_CODE) return undefined
    const mark = state.mark()
    await state.credit(from, -value)
    await state.credit(to, value)
    this.#recording?.noteTransfer(message, mark)
    return { error: undefined, output: NOTHING, logs: [], created: undefined, gas: 0n, refund: 0n }
  }

  async #call(
    state: State,
    env: BlockEnv,
    message: TransactionMessage,
    gasLimit: bigint,
    gasPrice: bigint,
    deadline = Infinity,
  ): Promise<Run> {
    const { from, to, value, data, accessList = [], blobHashes } = message
    const { journal, precompiles, transientStorage } = this.#evm
    const mark = state.mark()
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
      block: blockOf(env),
      caller: toAddress(from),
      to: to && toAddress(to),
      value,
      data,
      gasLimit,
      gasPrice,
      blobVersionedHashes: blobHashes as Hex[] | undefined,
      skipNonceIncrement: true,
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
  async #authorize(state: State, env: BlockEnv, { authorizations = [] }: TransactionMessage): Promise<bigint> {
    let refund = 0n
    for (const { chainId, address, nonce, authority } of authorizations) {
      if (!authority || (chainId !== 0n && chainId !== env.chainId) || nonce === 2n ** 64n - 1n) continue
      this.#evm.journal.addAlwaysWarmAddress(authority)
      const account = await state.account(authority)
      if ((account.code !== NO_CODE && !isDelegation(account.code)) || account.nonce !== nonce) continue
      if (nonce > 0n || account.balance > 0n || account.code !== NO_CODE)
        refund += BigInt(EXECUTION_FORKS[env.fork].gas.authorization.refundedIfAccountExists)
      const code = address === ZERO_ADDRESS ? NO_CODE : hashedCode(fromHex(`0xef0100${address.slice(2)}`))
      state.set(authority, { ...account, nonce: nonce + 1n, code })
    }
    return refund
  }
}

function problemIn(env: BlockEnv, sender: Account, message: TransactionMessage): string | undefined {
  const { nonce, gasLimit, maxFee, value, maxBlobFee, blobHashes = [] } = message
  if (nonce !== sender.nonce) return `has the nonce ${nonce}, and its sender's is ${sender.nonce}`
  if (sender.code !== NO_CODE && !isDelegation(sender.code)) return 'is from an account with code'
  if (maxFee < env.baseFee) return `has a fee cap of ${maxFee}, below the base fee of ${env.baseFee}`
  if (maxBlobFee !== undefined && maxBlobFee < env.blobBaseFee)
    return `has a blob fee cap below the fee of ${env.blobBaseFee}`
  const cost = value + gasLimit * maxFee + BigInt(blobHashes.length) * GAS_PER_BLOB * (maxBlobFee ?? 0n)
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
