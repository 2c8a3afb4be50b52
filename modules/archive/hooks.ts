import { connectGrants, readMeasured } from 'redoubt/ethereum'
import { defineHooks } from 'redoubt/module'
import { measuredSchema, settingsSchema } from './settings.js'

export default defineHooks({
  settings: settingsSchema,
  services: [],
  grants: (given) => ({
    calls: readMeasured(measuredSchema, given).sources.map((source) => `${source}.records`),
    connect: connectGrants([given.clickhouse_url]),
  }),
})
