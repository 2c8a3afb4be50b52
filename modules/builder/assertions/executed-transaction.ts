// One transaction that has just run, as its assertions see it.

import type { TransactionMessage } from 'redoubt/ethereum'
import { bytesToBigInt } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import type { BlockEnv, EventLog, ExecutionResult } from '../evm/executor.js'
import type { Call, Moment, Recording } from '../evm/recording.js'
import type { Key, State, Value, Write } from '../evm/state.js'
import { append } from '../multimap.js'

export const TRANSFER_TOPIC = '0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef'

export type Transfer = { readonly token: Hex; readonly from: Hex; readonly to: Hex; readonly value: bigint }

/** ERC-721's event has the same signature, and a fourth topic. */
export function transfersIn(logs: readonly EventLog[]): Transfer[] {
  return logs.flatMap(({ address: token, topics: [signature, from, to, ...more], data }) =>
    signature === TRANSFER_TOPIC && from && to && more.length === 0 && data.length === 32
      ? { token, from: `0x${from.slice(-40)}` as Hex, to: `0x${to.slice(-40)}` as Hex, value: bytesToBigInt(data) }
      : [],
  )
}

export class ExecutedTransaction {
  readonly state: State
  readonly env: BlockEnv
  readonly message: TransactionMessage
  readonly recording: Recording
  readonly logs: readonly EventLog[]
  readonly before: Moment
  readonly after: Moment
  /** By key, in order. */
  readonly writes = new Map<Key, Write[]>()

  constructor(
    state: State,
    env: BlockEnv,
    message: TransactionMessage,
    { logs }: ExecutionResult,
    recording: Recording,
  ) {
    this.state = state
    this.env = env
    this.message = message
    this.recording = recording
    this.logs = logs
    this.before = { mark: recording.start, logs: 0 }
    this.after = { mark: state.mark(), logs: logs.length }
    for (const write of state.writesSince(recording.start)) append(this.writes, write.key, write)
  }

  call(id: bigint): Call {
    const call = this.recording.calls[Number(id)]
    if (!call) throw new RangeError(`there is no call ${id}`)
    return call
  }

  async valueAt(key: Key, { mark }: Pick<Moment, 'mark'>): Promise<Value> {
    return this.writes.get(key)?.find((write) => write.mark >= mark)?.former ?? this.state.get(key)
  }

  /** What the key held before each write, and at the end. */
  valuesOf(key: Key): Value[] {
    const writes = this.writes.get(key) ?? []
    return writes.length === 0 ? [] : [...writes.map(({ former }) => former), this.state.changes.get(key) as Value]
  }
}
