import { setTimeout as sleep } from 'node:timers/promises'
import { JsonClient, nameOf } from 'redoubt/ethereum'
import { CodedError, type Context, defineModule, reasonOf } from 'redoubt/module'
import { createApi } from './api/server.js'
import { Ledger } from './ledger.js'
import { createMetrics } from './metrics.js'
import { probeRelays } from './relays/status.js'
import { relaysReport, slotsReport } from './reports.js'
import { readsContract, type Settings, settingsSchema } from './settings.js'
import { createLasting, createSidecar, type Lasting, type Sidecar } from './sidecar.js'
import { warmUp } from './warm-up.js'

/** A restart must not keep the beacon node waiting for a relay that is down. */
const START_PROBE_MS = 250
const CHAIN_CHECK_MS = 2000

let sidecar: Sidecar
let timers: NodeJS.Timeout[] = []

/** Does all that can fail before it changes anything, so that a bad reload leaves the former settings whole. */
async function adopt(lasting: Lasting, settings: Settings, former?: Sidecar): Promise<void> {
  const next = createSidecar(lasting, settings, former)
  const { log, relays, records, beacon } = next
  await checkNode(next)
  const muxKeys = await relays.load()
  sidecar = next
  records.retention = settings.record_slots
  former?.relays.handOver(relays)
  if (former?.beacon !== beacon) former?.beacon?.close()
  beacon?.follow()
  for (const timer of timers) clearTimeout(timer)
  timers = [refreshKeys(next)]
  if (settings.keep_warm_seconds > 0) timers.push(setInterval(probeRelays, settings.keep_warm_seconds * 1000, next))
  log.info('Relays set', { chain: nameOf(settings.chain), relays: relays.all.map(({ id }) => id), muxKeys })
  for (const warning of warningsAbout(next)) log.warn(warning)
}

function probeBriefly(): Promise<unknown> {
  return Promise.race([Promise.all(probeRelays(sidecar)), sleep(START_PROBE_MS)])
}

function refreshKeys({ relays, settings, log }: Sidecar): NodeJS.Timeout {
  let isRunning = false
  return setInterval(async () => {
    if (isRunning) return
    isRunning = true
    await relays.refresh((mux, error) => log.error(`A mux keeps its former keys. ${reasonOf(error)}`, { mux }))
    isRunning = false
  }, settings.mux_registry_refresh_interval_seconds * 1000)
}

/** A node of another chain would give wrong keys, or no parent. One that is down may come back. */
async function checkNode({ settings, client, log }: Sidecar): Promise<void> {
  const { rpc_url: url, chain, extra_validation_enabled, mux } = settings
  if (!url || !chain.id || !(extra_validation_enabled || mux.some(({ loader }) => readsContract(loader)))) return
  const id = await client.call(url, 'eth_chainId', [], CHAIN_CHECK_MS).catch((error: unknown) => {
    log.warn(`The node at rpc_url did not give its chain: ${reasonOf(error)}`)
  })
  if (id === undefined || Number(id) === Number(chain.id)) return
  throw new CodedError('SETTINGS_INVALID', `The node at rpc_url is on chain ${Number(id)}; expected ${chain.id}.`)
}

function* warningsAbout({ settings, relays }: Sidecar): Iterable<string> {
  if (settings.skip_sigverify)
    yield "Bids' signatures are not checked, so whoever is on the way to a relay can forge one"
  if (settings.chain.genesisTime === undefined) {
    yield "The chain has no genesis time, so bids' timestamps, late requests and timing targets are not checked"
  }
  for (const { id, identity, settings } of relays.all) {
    if (relays.all.find((first) => first.id === id)?.identity !== identity) yield `Two relays have the ID ${id}`
    if (settings.url.url.pathname !== '/') yield `The path in the URL of the relay ${id} is not used`
  }
}

function lastingOf({ network, bus, log, metrics, store, grants, settings }: Context<Settings>): Lasting {
  const ledger = new Ledger(grants.store ? store : undefined, log)
  const client = new JsonClient(network)
  return createLasting({ network, client, log, ledger, metrics: createMetrics(metrics, settings.dialect) }, bus)
}

export default defineModule<Settings>({
  name: 'pbs',
  settings: settingsSchema,
  services: {
    slots: (query) => slotsReport(sidecar, query),
    relays: () => relaysReport(sidecar),
    records: (cursor) => sidecar.records.outbox.read(cursor),
  },
  async start(context) {
    const lasting = lastingOf(context)
    await Promise.all([lasting.records.load(), lasting.bench.load()])
    await adopt(lasting, context.settings)
    const { delegator } = context.settings.constraints ?? {}
    if (delegator) lasting.delegations.follow(delegator, () => sidecar)
    // Before and after, so that the engine has met real sockets by the time that it compiles the code for them.
    await probeBriefly()
    await warmUp(context.settings.dialect)
    await probeBriefly()
    context.network.listen(
      'api',
      createApi(() => sidecar, context.requestReload),
    )
  },
  async reload({ settings }) {
    if (settings.dialect !== sidecar.settings.dialect) {
      throw new CodedError('RELOAD_NEEDS_RESTART', 'Changing the dialect needs a restart.')
    }
    await adopt(sidecar, settings, sidecar)
    probeRelays(sidecar)
  },
  stop: () => sidecar.ledger.settled(),
})
