// Where rows go. A sink resolves only once it has them.
import { setTimeout as sleep } from 'node:timers/promises'
import { describeReply, HttpClient } from 'redoubt/ethereum'
import type { Context } from 'redoubt/module'
import type { Settings } from './settings.js'
import { columnsOf, type Table } from './tables.js'

const QUERY = { timeoutMs: 30_000, replyBytes: 2 ** 20 } as const
/** Half of what the host takes from a module in a second. */
const LOG_PACE = { lines: 100, characters: 100_000, ms: 100 } as const

export type Sink = (table: Table, lines: Buffer) => Promise<void>

/** Rows are only ever the body of an insert, and never part of a statement. */
export function clickHouse({ network, settings: { database } }: Context<Settings>, address: string): Sink {
  const upstream = new HttpClient(network).upstream(new URL(address))
  const made = new Set<Table>()
  const run = async (query: string, body: Buffer = Buffer.of()): Promise<void> => {
    const url = new URL(address)
    if (url.username && !url.password) url.searchParams.set('user', decodeURIComponent(url.username))
    // Otherwise a failure can follow the status 200.
    const search = [url.searchParams.toString(), 'wait_end_of_query=1', `query=${encodeURIComponent(query)}`]
    const path = `${url.pathname}?${search.filter(Boolean).join('&')}`
    const deadline = performance.now() + QUERY.timeoutMs
    const reply = await upstream.send({ method: 'POST', path, body, deadline, maxBytes: QUERY.replyBytes })
    if (reply.status !== 200 || reply.body.length > 0) throw new Error(describeReply(reply))
  }
  const create = async (table: Table): Promise<void> => {
    await run(`CREATE DATABASE IF NOT EXISTS \`${database}\``)
    const engine = 'ReplacingMergeTree() PARTITION BY toYYYYMM(time) ORDER BY id'
    await run(`CREATE TABLE IF NOT EXISTS \`${database}\`.${table} (${columnsOf(table).join(', ')}) ENGINE = ${engine}`)
  }
  return async (table, lines) => {
    // A user that may only insert can still use tables that are there.
    const uncreated = made.delete(table) ? undefined : await create(table).catch((error: Error) => error)
    await run(`INSERT INTO \`${database}\`.${table} FORMAT JSONEachRow`, lines).catch((error: Error) => {
      throw uncreated ?? error
    })
    made.add(table)
  }
}

export function jsonLines({ log }: Context<Settings>): Sink {
  return async (table, lines) => {
    let pace = { lines: 0, characters: 0 }
    for (const line of lines.toString().split('\n').slice(0, -1)) {
      log.info('Record', { table, ...JSON.parse(line) })
      pace = { lines: pace.lines + 1, characters: pace.characters + line.length }
      if (pace.lines < LOG_PACE.lines && pace.characters < LOG_PACE.characters) continue
      await sleep(LOG_PACE.ms)
      pace = { lines: 0, characters: 0 }
    }
  }
}
