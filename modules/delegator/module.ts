import { BeaconClient, ConstraintsApi, declareForks, FABRIC_FORKS, HttpClient, Lookahead } from 'redoubt/ethereum'
import { type Context, defineModule, repeat } from 'redoubt/module'
import { createApi } from './api.js'
import { delegatorContract } from './contract.js'
import { Delegating } from './delegating.js'
import { gatewayKeys } from './gateway-keys.js'
import { type Settings, settingsSchema } from './settings.js'

let delegating: Delegating

async function start(context: Context<Settings>): Promise<void> {
  const { settings, network, log, metrics } = context
  declareForks(context, settings.chain, FABRIC_FORKS)
  const client = new HttpClient(network)
  const counter = metrics.counter({
    name: 'delegator_delegations_total',
    help: 'Slots that were signed or adopted, and rounds that failed.',
    labelNames: ['result'],
  })
  let wake = (): void => {}
  delegating = new Delegating({
    context,
    lookahead: new Lookahead(context, settings.chain, new BeaconClient(settings.beacon_url, client), () => wake()),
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
  if (settings.listen !== undefined) network.listen('api', createApi(context, delegating))
}

export default defineModule({
  name: 'delegator',
  settings: settingsSchema,
  contract: delegatorContract,
  services: { delegations: (_, { signal }) => delegating.follow(signal) },
  start,
})
