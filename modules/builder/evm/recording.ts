// What a transaction did on its way: the calls that were not reverted, and what it hashed.
import type { EVMResult, EVMRunCallOpts } from '@ethereumjs/evm'
import type { TransactionMessage } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import type { State } from './state.js'

/** Passing the same megabyte again costs a transaction next to nothing, and would cost us a copy each time. */
export const RECORDED_BYTES = 32 * 2 ** 20
const LONGEST_PREIMAGE = 1024
const SELECTOR_BYTES = 4

export type CallKind = 'call' | 'static' | 'delegate' | 'callcode'

/** A mark of the state, and how many logs there were by then. */
export type Moment = { readonly mark: number; readonly logs: number }

export type Call = {
  readonly kind: CallKind
  readonly caller: Hex
  /** Whose storage it runs on. */
  readonly target: Hex
  readonly codeAddress: Hex
  readonly value: bigint
  readonly gasLimit: bigint
  /** Zero if the input is shorter than one. */
  readonly selector: Hex
  readonly input: Uint8Array
  /** The transaction's own call has 1. */
  readonly depth: number
  readonly parent: number | undefined
  readonly start: Moment
  end: Moment
  output: Uint8Array
}

type Entry = Pick<Call, 'kind' | 'caller' | 'target' | 'codeAddress' | 'value' | 'gasLimit' | 'input' | 'depth'>

const NOTHING = new Uint8Array()

export class Recording {
  /** In the order of entry. A call's place here is its ID. */
  readonly calls: Call[] = []
  readonly preimages: Uint8Array[] = []
  /** The state's mark before the transaction. */
  readonly start: number
  readonly #state: State
  #logs = 0
  #bytes = 0
  #open: number | undefined

  constructor(state: State) {
    this.#state = state
    this.start = state.mark()
  }

  /** False if inputs and outputs were left out, for their size. */
  get isWhole(): boolean {
    return this.#bytes <= RECORDED_BYTES
  }

  noteLog(): void {
    this.#logs++
  }

  noteHashed(data: Uint8Array): void {
    if (data.length >= 32 && data.length <= LONGEST_PREIMAGE) this.preimages.push(this.#keep(data))
  }

  /** For a transaction that runs no code. `mark` is from before its value moved. */
  noteTransfer({ from, to = from, value, gasLimit, data }: TransactionMessage, mark: number): void {
    const entry = {
      kind: 'call',
      caller: from,
      target: to,
      codeAddress: to,
      value,
      gasLimit,
      input: data,
      depth: 1,
    } as const
    this.#enter(entry, { mark, logs: 0 }).end = this.#now
  }

  async around(options: EVMRunCallOpts, run: (options: EVMRunCallOpts) => Promise<EVMResult>): Promise<EVMResult> {
    const id = this.calls.length
    const parent = this.#open
    const start = this.#now
    const entry = entryOf(options)
    const call = entry && this.#enter(entry, start)
    if (call) this.#open = id
    const result = await run(options)
    this.#open = parent
    if (result.execResult.exceptionError) {
      this.calls.length = id
      this.#logs = start.logs
    } else if (call) {
      call.end = this.#now
      call.output = this.#keep(result.execResult.returnValue)
    }
    return result
  }

  get #now(): Moment {
    return { mark: this.#state.mark(), logs: this.#logs }
  }

  #enter({ kind, caller, target, codeAddress, value, gasLimit, input, depth }: Entry, start: Moment): Call {
    const selector = input.length < SELECTOR_BYTES ? '0x00000000' : toHex(input.subarray(0, SELECTOR_BYTES))
    // biome-ignore format: spreading an object here would cost every call of every transaction
    const call: Call = {
      kind, caller, target, codeAddress, value, gasLimit, depth, selector, start,
      input: this.#keep(input), parent: this.#open, end: start, output: NOTHING,
    }
    this.calls.push(call)
    return call
  }

  /** A copy, as the EVM hands out views of its memory. */
  #keep(bytes: Uint8Array): Uint8Array {
    this.#bytes += bytes.length
    return this.isWhole && bytes.length > 0 ? Buffer.from(bytes) : NOTHING
  }
}

/** Undefined for a creation. */
function entryOf(options: EVMRunCallOpts): Entry | undefined {
  const { message } = options
  const { caller, to, value = 0n, gasLimit = 0n, data = NOTHING, depth = 0 } = message ?? options
  if (!to || !caller) return undefined
  const target = toHex(to.bytes)
  const codeAddress = message && message.codeAddress !== to ? toHex(message.codeAddress.bytes) : target
  const plain = message?.isStatic ? 'static' : 'call'
  const kind = message?.delegatecall ? 'delegate' : codeAddress === target ? plain : 'callcode'
  return { kind, caller: toHex(caller.bytes), target, codeAddress, value, gasLimit, input: data, depth: depth + 1 }
}
