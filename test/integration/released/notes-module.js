// The module that each release builds. It uses a little of everything that its built copy must find in later hosts.
import { createServer } from 'node:http'
import { inspect } from 'node:util'
import { clientOf, defineContract, defineModule } from 'redoubt/module'

const anything = { '~standard': { validate: (value) => ({ value }) } }
const signerContract = defineContract({ pubkeys: { reply: anything } })

function actionsOf({ settings, store, attestation, bus, clock, secrets }) {
  return {
    async write() {
      await store.put('replaced', 'the first value')
      await store.put('deleted', true)
      await store.batch([
        { put: 'replaced', value: 'the second value' },
        { delete: 'deleted' },
        { put: 'kinds/ключ', value: { wei: 10n ** 30n, bytes: Uint8Array.of(0, 255), list: [null, undefined, -1.5] } },
      ])
    },
    async entries() {
      const entries = []
      for await (const [key, value] of store.entries()) entries.push([key, inspect(value, { breakLength: Infinity })])
      return entries
    },
    capabilities: async () => ({
      greeting: settings.greeting,
      secret: await secrets.text('word'),
      hasClock: clock.now() > 0,
      signerKeys: (await clientOf(signerContract, bus, 'signer').pubkeys()).pubkeys.length,
    }),
    statement: () => attestation.proveStatement(Buffer.from('a statement')),
    key: () => attestation.proveKey({ algorithm: 'ed25519', publicKey: Buffer.alloc(32, 1) }),
  }
}

export default defineModule({
  name: 'notes',
  start(context) {
    const actions = actionsOf(context)
    const requests = context.metrics.counter({ name: 'notes_requests_total', help: 'Requests.' })
    const server = createServer(async ({ url }, response) => {
      requests.inc()
      response.end(JSON.stringify((await actions[url.slice(1)]()) ?? null))
    })
    context.network.listen('api', server)
  },
})
