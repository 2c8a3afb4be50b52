import { connectGrants } from 'redoubt/ethereum'
import { defineHooks } from 'redoubt/module'
import { FUNDING_SECRET, SERVICES } from './contract.js'
import { settingsSchema } from './settings.js'

export default defineHooks({
  settings: settingsSchema,
  services: SERVICES,
  grants: (settings) => ({ connect: connectGrants([settings.rpc_url]), secrets: [FUNDING_SECRET] }),
  checkCallers(_, callers) {
    // A proof says that this workload built the block, which holds only if nothing else can ask for one.
    const names = Object.keys(callers).sort()
    if (names.length > 1) throw new Error(`may be called by one builder, and not by ${names.join(' and ')}`)
  },
})
