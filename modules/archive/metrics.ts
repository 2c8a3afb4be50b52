import type { Metrics } from 'redoubt/module'
import { type Counter, gaugeOf } from 'redoubt/module'
import type { Size } from './spool.js'

export type ArchiveMetrics = {
  readonly written: Counter<'table'>
  readonly failures: Counter<'table'>
  readonly lost: Counter<'source' | 'reason'>
  /** The sources that the spool has no room for. */
  readonly blocked: Set<string>
}

export function createMetrics(metrics: Metrics, spooled: Size): ArchiveMetrics {
  const blocked = new Set<string>()
  gaugeOf(metrics, 'archive_spool_rows', 'Rows that wait in the store.', () => spooled.rows)
  gaugeOf(metrics, 'archive_spool_bytes', 'The bytes of those rows.', () => spooled.bytes)
  gaugeOf(metrics, 'archive_spool_full', '1 while the spool takes no more.', () => Math.sign(blocked.size))
  const counter = (name: string, help: string, ...labelNames: string[]) => metrics.counter({ name, help, labelNames })
  return {
    blocked,
    written: counter('archive_rows_total', 'Rows that the sink has acknowledged.', 'table'),
    failures: counter('archive_failures_total', 'Batches that the sink did not take.', 'table'),
    lost: counter('archive_lost_rows_total', 'Records that were dropped: overflow or invalid.', 'source', 'reason'),
  }
}
