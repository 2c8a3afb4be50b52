// From one source into the spool.
import { setTimeout as sleep } from 'node:timers/promises'
import { type Context, clientOf, codeOf, reasonOf } from 'redoubt/module'
import type { ArchiveMetrics } from './metrics.js'
import { type Cursor, PAGE_RECORDS, type RecordPage, recordsContract } from './records.js'
import type { Settings } from './settings.js'
import type { Spool } from './spool.js'
import { lineOf, type Table } from './tables.js'

const PAUSE_MS = { whenEmpty: 100, afterFailure: 500 } as const
const COMPLAINT_MS = 30_000

export type Archive = {
  readonly context: Context<Settings>
  readonly spool: Spool
  readonly metrics: ArchiveMetrics
  /** It tells replicas apart, and lasts for one boot. */
  readonly enclave: string
}

/** After `signal` has aborted, it takes one more page and resolves. */
export async function collect(archive: Archive, source: string, signal: AbortSignal): Promise<void> {
  const { context, spool, metrics } = archive
  let cursor = await spool.cursorOf(source)
  let saidAt = -Infinity
  for (let isLast = false; !isLast; ) {
    isLast = signal.aborted
    try {
      const former = cursor
      cursor = await takePage(archive, source, cursor)
      metrics.blocked.delete(source)
      if (cursor === former && !signal.aborted) await sleep(PAUSE_MS.whenEmpty)
    } catch (error) {
      const code = codeOf(error)
      if (code === 'STORE_FULL') metrics.blocked.add(source)
      if (code !== 'MODULE_UNAVAILABLE' && performance.now() - saidAt > COMPLAINT_MS) {
        saidAt = performance.now()
        const problem =
          code === 'STORE_FULL' ? 'The spool is full, so records will soon be lost.' : 'Records cannot be read.'
        context.log.error(`${problem} ${reasonOf(error)}`, { source })
      }
      if (!signal.aborted) await sleep(PAUSE_MS.afterFailure)
    }
  }
}

async function readPage({ bus }: Context<Settings>, source: string, cursor: Cursor | undefined): Promise<RecordPage> {
  try {
    return await clientOf(recordsContract, bus, source).records(cursor)
  } catch (error) {
    if (codeOf(error) !== 'REPLY_INVALID') throw error
    throw new Error(`It must answer { run, first, records }, with at most ${PAGE_RECORDS} records. ${reasonOf(error)}`)
  }
}

async function takePage(archive: Archive, source: string, cursor: Cursor | undefined): Promise<Cursor | undefined> {
  const { context, spool, metrics, enclave } = archive
  const { run, first, records } = await readPage(context, source, cursor)
  const due = run === cursor?.run ? cursor.next : 0
  if (first + records.length <= due || records.length === 0) return cursor
  const lines = new Map<Table, string[]>()
  const faults: string[] = []
  const nowMs = Math.floor(context.clock.now())
  for (let at = Math.max(0, due - first); at < records.length; at++) {
    const row = lineOf(records[at], { enclave, source, place: `${run}/${first + at}`, nowMs })
    if (typeof row === 'string') faults.push(row)
    else if (lines.has(row.table)) lines.get(row.table)?.push(row.line)
    else lines.set(row.table, [row.line])
  }
  const next = { run, next: first + records.length }
  await spool.add(source, next, lines)
  const report = (reason: string, count: number, cause: string): void => {
    if (count <= 0) return
    metrics.lost.inc({ source, reason }, count)
    context.log.error(`Records are lost, as ${cause}`, { source, count })
  }
  report('overflow', first - due, 'their source could not hold them until they were read')
  report('invalid', faults.length, `their ${faults[0]} is missing or not valid`)
  return next
}
