// Runs in the enclave, and lends its name, its calls and its services to the test's own process.
import { readFileSync } from 'node:fs'
import { BusBridge } from '../../runtime/bus/bridge.js'
import { defineModule } from '../../runtime/module/index.js'

const bridge = new BusBridge(JSON.parse(readFileSync('services.json', 'utf8')) as string[])

export default defineModule({
  name: 'bridge',
  services: bridge.services,
  async start(context) {
    bridge.attach(await context.network.connect(String(context.grants.connect[0])), context)
  },
})
