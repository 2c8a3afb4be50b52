import { connectGrants, readMeasured } from 'redoubt/ethereum'
import type { BuiltIn } from 'redoubt/module'
import { measuredSchema, settingsSchema } from './settings.js'

const MEMORY_BYTES = 512 * 2 ** 20

export const archive: BuiltIn = {
  settings: settingsSchema,
  services: [],
  addons: {},
  // It reads a full spool before it starts.
  startSeconds: 300,
  grants: (given) => ({
    calls: readMeasured(measuredSchema, given).sources.map((source) => `${source}.records`),
    connect: connectGrants([given.clickhouse_url]),
    store: true,
    memory: MEMORY_BYTES,
  }),
}
