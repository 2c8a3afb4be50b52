import { createServer, type Server } from 'node:http'
import { ConstraintsApi, JsonClient, Lookahead, signedJson } from 'redoubt/ethereum'
import { type Context, defineModule, reasonOf, repeat } from 'redoubt/module'
import { delegatorContract } from './contract.js'
import { Delegating } from './delegating.js'
import { gatewayKeys } from './gateway-keys.js'
import { registrationsFor } from './registrations.js'
import { type Settings, settingsSchema } from './settings.js'

let delegating: Delegating

function createApi(context: Context<Settings>): Server {
  const { urc_owner: owner } = context.settings
  const answer = async (url: string | undefined): Promise<[status: number, body: unknown]> => {
    if (url === '/registrations' && owner) return [200, await registrationsFor(context, owner)]
    if (url !== '/delegations') return [404, { message: 'There are /delegations and, with urc_owner, /registrations.' }]
    const made = [...delegating.made.values()].sort((a, b) => a.signed.message.slot - b.signed.message.slot)
    return [
      200,
      made.map(({ signed, relays }) => ({ ...signedJson(signed, 'spec'), relays: [...relays].map(({ id }) => id) })),
    ]
  }
  return createServer(async ({ url }, response) => {
    const [status, body] = await answer(url).catch((error: unknown) => [503, { message: reasonOf(error) }] as const)
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body))
  })
}

async function start(context: Context<Settings>): Promise<void> {
  const { settings, network, log, metrics } = context
  const client = new JsonClient(network)
  const counter = metrics.counter({
    name: 'delegator_delegations_total',
    help: 'Slots that were signed or adopted, and rounds that failed.',
    labelNames: ['result'],
  })
  let wake = (): void => {}
  delegating = new Delegating({
    context,
    lookahead: new Lookahead(context, client, () => wake()),
    relays: settings.relays.map((relay) => ConstraintsApi.at(relay, client)),
    gatewayKeys: gatewayKeys(context, client),
    count: (result) => counter.inc({ result }),
  })
  await delegating.load()
  wake = repeat(
    log,
    'A slot is not delegated yet',
    () => settings.poll_ms,
    () => delegating.step(),
  )
  if (settings.listen !== undefined) network.listen('api', createApi(context))
}

export default defineModule({
  name: 'delegator',
  settings: settingsSchema,
  contract: delegatorContract,
  services: { delegations: (_, { signal }) => delegating.follow(signal) },
  start,
})
