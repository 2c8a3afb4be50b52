import { connectGrants } from 'redoubt/ethereum'
import type { BuiltIn } from 'redoubt/module'
import { FUNDING_SECRET, SERVICES } from './contract.js'
import { settingsSchema } from './settings.js'

export const flashtestation: BuiltIn = {
  settings: settingsSchema,
  services: SERVICES,
  addons: {},
  startSeconds: 60,
  grants(settings, callers) {
    // A proof says that this workload built the block, which holds only if nothing else can ask for one.
    if (callers.length > 1) throw new Error(`may be called by one builder, and not by ${callers.join(' and ')}`)
    return { connect: connectGrants([settings.rpc_url]), secrets: [FUNDING_SECRET], flashtestation: true }
  },
}
