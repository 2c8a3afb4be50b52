// The transaction's logs and ERC-20 transfers. A fork has those that had been emitted by then.
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import type { EventLog } from '../../evm/executor.js'
import { type Transfer, transfersIn } from '../executed-transaction.js'
import { FORK, type ForkId, type Metered, momentOf, onlyIn, type PhFunctions } from './session.js'

const SCAN_GAS = 3
const PRINTED_LINES = 100

const LOGS = '(bytes32[],bytes,address)[]'
const QUERY = '(address,bytes32)'
const TRANSFERS = '(address,address,address,uint256)[]'

type Query = readonly [emitter: Hex, signature: Hex]

function between({ executed, meter }: Metered, first: number, end: number): readonly EventLog[] {
  meter.charge(SCAN_GAS * (end - first))
  return executed.logs.slice(first, end)
}

const upTo = (session: Metered, fork: ForkId): readonly EventLog[] => between(session, 0, momentOf(session, fork).logs)

/** Zero matches any. */
function matching(logs: readonly EventLog[], query: Query): unknown[] {
  const [emitter, signature] = query.map((each) => (BigInt(each) === 0n ? undefined : each))
  return logs
    .filter(({ address, topics }) => address === (emitter ?? address) && topics[0] === (signature ?? topics[0]))
    .map(({ topics, data, address }) => [topics, toHex(data), address])
}

function transfersOf(session: Metered, tokens: readonly Hex[], fork: ForkId): Transfer[] {
  const wanted = new Set(tokens)
  return transfersIn(upTo(session, fork)).filter(({ token }) => wanted.has(token))
}

const rowsOf = (transfers: Iterable<Transfer>): unknown[] =>
  Array.from(transfers, ({ token, from, to, value }) => [token, from, to, value])

const ofToken = (session: Metered, token: Hex, fork: ForkId): unknown[] => rowsOf(transfersOf(session, [token], fork))

export const logFunctions: PhFunctions = {
  [`getLogs() ${LOGS}`]: onlyIn('Legacy', (session) => matching(upTo(session, [1, 0n]), ['0x0', '0x0'])),
  [`getLogsQuery(${QUERY},${FORK}) ${LOGS}`]: onlyIn('Reshiram', (session, query: Query, fork: ForkId) =>
    matching(upTo(session, fork), query),
  ),
  [`getLogsForCall(${QUERY},uint256) ${LOGS}`](session: Metered, query: Query, id: bigint) {
    const { start, end } = session.executed.call(id)
    return matching(between(session, start.logs, end.logs), query)
  },
  [`getErc20Transfers(address,${FORK}) ${TRANSFERS}`]: ofToken,
  [`changedErc20BalanceDeltas(address,${FORK}) ${TRANSFERS}`]: ofToken,
  [`getErc20TransfersForTokens(address[],${FORK}) ${TRANSFERS}`]: (session: Metered, tokens: Hex[], fork: ForkId) =>
    rowsOf(transfersOf(session, tokens, fork)),
  [`reduceErc20BalanceDeltas(address,${FORK}) ${TRANSFERS}`](session: Metered, token: Hex, fork: ForkId) {
    const sums = new Map<string, Transfer>()
    for (const each of transfersOf(session, [token], fork))
      sums.set(each.from + each.to, { ...each, value: each.value + (sums.get(each.from + each.to)?.value ?? 0n) })
    return rowsOf(sums.values())
  },
  'log(string)': ({ printed }, text: string) => printed && printed.length < PRINTED_LINES && printed.push(text),
}
