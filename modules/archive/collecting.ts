// From one source into the spool.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Context } from 'redoubt/module'
import { reasonOf } from 'redoubt/module'
import * as z from 'zod'
import type { Cursor } from './contract.js'
import type { ArchiveMetrics } from './metrics.js'
import type { Settings } from './settings.js'
import type { Spool } from './spool.js'
import { lineOf, type Table } from './tables.js'

const PAUSE_MS = { whenEmpty: 100, afterFailure: 500 } as const
const COMPLAINT_MS = 30_000
const PAGE_RECORDS = 10_000

const pageSchema = z.object({
  run: z.string().regex(/^[!-~]{1,64}$/),
  first: z.int().min(0),
  records: z.array(z.unknown()).max(PAGE_RECORDS),
})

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
      const { code } = Object(error)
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

async function takePage(archive: Archive, source: string, cursor: Cursor | undefined): Promise<Cursor | undefined> {
  const { context, spool, metrics, enclave } = archive
  const { data: page } = pageSchema.safeParse(await context.bus.call(`${source}.records`, cursor))
  if (!page) throw new Error(`It must answer { run, first, records }, with at most ${PAGE_RECORDS} records.`)
  const { run, first, records } = page
  const due = run === cursor?.run ? cursor.next : 0
  if (first + records.length <= due || records.length === 0) return cursor
  const [lines, faults] = [new Map<Table, string[]>(), [] as string[]]
  for (let at = Math.max(0, due - first); at < records.length; at++) {
    const row = lineOf(records[at], { enclave, source, place: `${run}/${first + at}` })
    if (typeof row === 'string') faults.push(row)
    else lines.get(row.table)?.push(row.line) ?? lines.set(row.table, [row.line])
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
