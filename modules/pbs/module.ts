import { defineModule } from 'redoubt/module'
import { pbsContract } from './contract.js'
import { Pbs } from './life-cycle.js'
import { relaysReport } from './relays/report.js'
import { type Settings, settingsSchema } from './settings.js'
import { warmUp } from './warm-up.js'

let pbs: Pbs

export default defineModule<Settings, typeof pbsContract>({
  name: 'pbs',
  settings: settingsSchema,
  contract: pbsContract,
  services: {
    slots: (query) => pbs.sidecar.records.read(query),
    relays: () => relaysReport(pbs.sidecar),
    records: (cursor) => pbs.sidecar.records.outbox.read(cursor),
  },
  start(context) {
    pbs = new Pbs(context)
    return pbs.start(() => warmUp(context.settings.dialect, context.clock))
  },
  reload: ({ settings }) => pbs.reload(settings),
  stop: () => pbs.stop(),
})
