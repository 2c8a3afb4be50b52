// From the spool into the sink, one table at a time, so that a table that fails holds up no other until the spool is full.
import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs, logOnce, reasonOf } from 'redoubt/module'
import type { Archive } from './collecting.js'
import type { Sink } from './sinks.js'
import type { Table } from './tables.js'

const RETRIES = { firstMs: 250, longestMs: 5000 } as const

/** A backlog goes without a pause. Otherwise rows gather for `flush_ms`, since each insert costs ClickHouse a part. */
export async function drain({ context, spool, metrics }: Archive, sink: Sink, table: Table): Promise<never> {
  const { log, settings } = context
  const outage = logOnce((problem) => log.warn(`Rows wait in the spool: ${problem}`, { table }))
  for (let failures = 0; ; ) {
    try {
      for (let backlog = spool.rowsOf(table); backlog > 0; ) {
        const batch = await spool.next(table)
        if (!batch) break
        await sink(table, batch.text)
        await batch.remove()
        metrics.written.inc({ table }, batch.rows)
        backlog -= batch.rows
        if (outage.clear()) log.info('Rows are being written again', { table })
        failures = 0
      }
      if (spool.rowsOf(table) < settings.batch_rows) await sleep(settings.flush_ms)
    } catch (error) {
      metrics.failures.inc({ table })
      outage.report(reasonOf(error))
      await sleep(backOffMs(++failures, RETRIES))
    }
  }
}
