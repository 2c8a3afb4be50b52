// From the spool into the sink, one table at a time, so that a table that fails holds up no other until the spool is full.
import { setTimeout as sleep } from 'node:timers/promises'
import { reasonOf } from 'redoubt/module'
import type { Archive } from './collecting.js'
import type { Sink } from './sinks.js'
import type { Table } from './tables.js'

const RETRY_MS = { first: 250, longest: 5000 } as const

/** A backlog goes without a pause. Otherwise rows gather for `flush_ms`, since each insert costs ClickHouse a part. */
export async function drain({ context, spool, metrics }: Archive, sink: Sink, table: Table): Promise<never> {
  const { log, settings } = context
  let said: string | undefined
  for (let retryMs: number = RETRY_MS.first; ; ) {
    try {
      for (let backlog = spool.rowsOf(table); backlog > 0; ) {
        const batch = await spool.next(table)
        if (!batch) break
        await sink(table, batch.text)
        await batch.remove()
        metrics.written.inc({ table }, batch.rows)
        backlog -= batch.rows
        if (said) log.info('Rows are being written again', { table })
        ;[said, retryMs] = [undefined, RETRY_MS.first]
      }
      if (spool.rowsOf(table) < settings.batch_rows) await sleep(settings.flush_ms)
    } catch (error) {
      metrics.failures.inc({ table })
      if (reasonOf(error) !== said) log.warn(`Rows wait in the spool: ${reasonOf(error)}`, { table })
      said = reasonOf(error)
      await sleep(retryMs)
      retryMs = Math.min(2 * retryMs, RETRY_MS.longest)
    }
  }
}
