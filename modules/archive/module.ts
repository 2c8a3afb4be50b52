import { hash } from 'node:crypto'
import { CodedError, type Context, defineModule } from 'redoubt/module'
import { collect } from './collecting.js'
import { drain } from './draining.js'
import { createMetrics } from './metrics.js'
import { type Settings, settingsSchema } from './settings.js'
import { clickHouse, jsonLines } from './sinks.js'
import { Spool } from './spool.js'
import { TABLE_NAMES } from './tables.js'

const MIB = 2 ** 20

const stopping = new AbortController()
let collecting: Promise<unknown>

async function start(context: Context<Settings>): Promise<void> {
  const { settings, store, grants, attestation } = context
  const { clickhouse_url: url, batch_rows, batch_mib, spool_mib } = settings
  if (url === undefined && !grants.logs)
    throw new CodedError(
      'SETTINGS_INVALID',
      'Without clickhouse_url the rows go to the log, which needs the logs grant.',
    )
  const spool = new Spool(store, { batch: { rows: batch_rows, bytes: batch_mib * MIB }, bytes: spool_mib * MIB })
  await spool.load()
  const enclave = hash('sha256', await attestation.seed()).slice(0, 16)
  const archive = { context, spool, enclave, metrics: createMetrics(context.metrics, spool.size) }
  const sink = url === undefined ? jsonLines(context) : clickHouse(context, url)
  collecting = Promise.all([...new Set(settings.sources)].map((source) => collect(archive, source, stopping.signal)))
  for (const table of TABLE_NAMES) void drain(archive, sink, table)
}

export default defineModule<Settings>({
  name: 'archive',
  settings: settingsSchema,
  start,
  stop() {
    stopping.abort()
    return collecting
  },
})
