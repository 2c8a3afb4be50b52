// The EVM in which assertions run: the chain's, with Phylax's three precompiles and with cheap storage writes.
import { EVMError, type EVMResult, type ExecResult, Message } from '@ethereumjs/evm'
import type { ExecutionFork } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import {
  type BlockEnv,
  blockOf,
  createFlatEvm,
  type FlatEvm,
  type Opcode,
  opcodesOf,
  toAddress,
} from '../evm/flat-evm.js'
import { revertReason } from '../evm/revert-reason.js'
import { rulesFor } from '../evm/rules.js'
import { type Account, hashedCode, type Key, NO_ACCOUNT, type State, type Value } from '../evm/state.js'

const PRECOMPILES = {
  phevm: '0x4461812e00718ff8d80929e3bf595aeaaa7b881e',
  triggers: '0x55bb9ad8dc1ee06d47279fc2b23cd755b7f2d326',
  spec: '0x3cf4a3c0a0af502eef5907cc92584b70f01d686d',
} as const
export const CALLER = '0x00000000000000000000000000000000000001a4'
/** What that caller's first creation gets. */
export const ASSERTION = '0x63f9abbe8aa6ba1261ef3b0cbfb25a5ff8eeed10'

const SLOAD = 0x54
const SSTORE = 0x55
const RICH: Account = { ...NO_ACCOUNT, balance: 2n ** 256n - 1n }
/** Solidity does not call an account without code. */
const PLACEHOLDER: Account = { ...NO_ACCOUNT, nonce: 1n, code: hashedCode(Uint8Array.of(0xfe)) }
const SHOWN_BYTES = 132

export type PrecompileCall = { readonly data: Uint8Array; readonly gasLimit: bigint; readonly caller: Hex }
export type Precompiles = {
  readonly [name in keyof typeof PRECOMPILES]?: (call: PrecompileCall) => Promise<ExecResult>
}

/** The accounts that an assertion has in every fork. Without `code` it is yet to be created. */
export function ownAccounts(code?: Account['code']): Map<Key, Value> {
  return new Map<Key, Value>([
    [CALLER, RICH],
    [ASSERTION, code ? { ...RICH, nonce: 1n, code } : NO_ACCOUNT],
    ...Object.values(PRECOMPILES).map((address) => [address, PLACEHOLDER] as const),
  ])
}

/** Undefined if it succeeded. */
export function failureOf({ exceptionError, returnValue }: ExecResult): string | undefined {
  if (exceptionError?.error !== EVMError.errorMessages.REVERT) return exceptionError?.error
  const shown = returnValue.length > 0 ? `with ${toHex(returnValue.subarray(0, SHOWN_BYTES))}` : 'without a reason'
  return revertReason(returnValue) ?? `it reverted ${shown}`
}

/** It runs one call at a time. */
export class AssertionEvm {
  #flatEvm!: FlatEvm
  #precompiles: Precompiles = {}
  #caller: Hex = CALLER

  static async create(chainId: bigint, fork: ExecutionFork): Promise<AssertionEvm> {
    const self = new AssertionEvm()
    const rules = rulesFor(chainId, fork)
    const customPrecompiles = Object.entries(PRECOMPILES).map(([name, address]) => ({
      address: toAddress(address),
      function: ({ data, gasLimit }: Omit<PrecompileCall, 'caller'>): Promise<ExecResult> | ExecResult =>
        self.#precompiles[name as keyof Precompiles]?.({ data, gasLimit, caller: self.#caller }) ?? {
          returnValue: new Uint8Array(),
          executionGasUsed: 0n,
          exceptionError: new EVMError(EVMError.errorMessages.REVERT),
        },
    }))
    self.#flatEvm = await createFlatEvm(rules, () => {
      const [load, store] = opcodesOf(rules, [SLOAD, SSTORE]) as [Required<Opcode>, Opcode]
      const gasFunction: Opcode['gasFunction'] = async (run, gas, common) => {
        if (run.interpreter.isStatic()) throw new EVMError(EVMError.errorMessages.STATIC_STATE_CHANGE)
        return load.gasFunction(run, gas, common)
      }
      const unlimited = { allowUnlimitedContractSize: true, allowUnlimitedInitCodeSize: true }
      return { ...unlimited, customPrecompiles, customOpcodes: [{ ...store, baseFee: load.baseFee, gasFunction }] }
    })
    self.#flatEvm.evm.events.on('beforeMessage', ({ caller, to = caller, delegatecall }) => {
      // A delegated call passes on its own caller, who did not make it.
      self.#caller = toHex((delegatecall ? to : caller).bytes)
    })
    return self
  }

  /** Without `to` it creates. Rejects with `TOO_SLOW` after the deadline. */
  async run(
    state: State,
    env: BlockEnv,
    call: { readonly to: Hex | undefined; readonly data: Uint8Array; readonly gasLimit: bigint },
    precompiles: Precompiles,
    deadline = Infinity,
  ): Promise<ExecResult> {
    const { evm, manager } = this.#flatEvm
    this.#precompiles = precompiles
    manager.begin(state, deadline)
    evm.journal.cleanJournal()
    evm.transientStorage.clear()
    for (const address of [...evm.precompiles.keys(), CALLER, ASSERTION]) evm.journal.addAlwaysWarmAddress(address)
    const parties = { caller: toAddress(CALLER), to: call.to && toAddress(call.to) }
    return (await evm.runCall({ ...call, ...parties, block: blockOf(env) })).execResult
  }

  /** For a precompile, within the call that is running. */
  staticCall(to: Hex, data: Uint8Array, gasLimit: bigint): Promise<EVMResult> {
    const message = new Message({
      caller: toAddress(ASSERTION),
      to: toAddress(to),
      data,
      gasLimit,
      isStatic: true,
      depth: 1,
      selfdestruct: new Map(),
      createdAddresses: new Set(),
    })
    return this.#flatEvm.evm.runCall({ message })
  }
}
