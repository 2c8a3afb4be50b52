// Starts a sidecar, replaces it at a reload, and keeps its routines running.
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { BUILDER_FORKS, chainName, declareForks, HttpClient } from 'redoubt/ethereum'
import { CodedError, type Context, reasonOf } from 'redoubt/module'
import { createApi } from './api/server.js'
import { createMetrics } from './metrics.js'
import { probeRelays } from './relays/status.js'
import { readsContract, type Settings } from './settings.js'
import { createLastingParts, createSidecar, type Sidecar } from './sidecar.js'
import { WriteBehindStore } from './write-behind-store.js'

/** A restart must not keep the beacon node waiting for a relay that is down. */
const START_PROBE_MS = 250
const CHAIN_CHECK_MS = 2000

export class Pbs {
  readonly #context: Context<Settings>
  readonly #stopped = new AbortController()
  #sidecar: Sidecar
  #timers: NodeJS.Timeout[] = []
  #withdrawForks: (() => void) | undefined

  constructor(context: Context<Settings>) {
    const { network, bus, log, clock, grants, settings } = context
    const parts = {
      network,
      log,
      clock,
      client: new HttpClient(network),
      store: new WriteBehindStore(grants.store ? context.store : undefined, log),
      metrics: createMetrics(context.metrics, settings.dialect),
    }
    this.#context = context
    this.#sidecar = createSidecar(createLastingParts(parts, bus), settings)
  }

  get sidecar(): Sidecar {
    return this.#sidecar
  }

  /** `warmUp` runs just before the port opens. */
  async start(warmUp?: () => Promise<void>): Promise<void> {
    const { records, bench, delegations, settings } = this.#sidecar
    await Promise.all([records.load(), bench.load()])
    await this.#adopt(this.#sidecar)
    const delegator = settings.constraints?.delegator
    if (delegator) delegations.follow(delegator, () => this.#sidecar, this.#stopped.signal)
    // Before and after, so that the engine has met real sockets by the time that it compiles the code for them.
    await this.#probeBriefly()
    if (warmUp) await warmUp().then(() => this.#probeBriefly())
    const api = createApi(() => this.#sidecar, this.#context.requestReload)
    this.#context.network.listen('api', api)
  }

  async reload(settings: Settings): Promise<void> {
    const former = this.#sidecar
    if (settings.dialect !== former.settings.dialect) {
      throw new CodedError('RELOAD_NEEDS_RESTART', 'Changing the dialect needs a restart.')
    }
    await this.#adopt(createSidecar(former, settings, former), former)
    probeRelays(this.#sidecar)
  }

  stop(): Promise<void> {
    this.#stopped.abort()
    for (const timer of this.#timers) clearInterval(timer)
    this.#withdrawForks?.()
    this.#sidecar.beacon?.close()
    return this.#sidecar.store.settled()
  }

  /** Does all that can fail before it changes anything, so that a bad reload leaves the former settings whole. */
  async #adopt(next: Sidecar, former?: Sidecar): Promise<void> {
    const { settings, log, relays, records, beacon } = next
    await checkNode(next)
    const muxKeys = await relays.load()
    this.#sidecar = next
    records.retention = settings.record_slots
    former?.relays.handOver(relays)
    if (former?.beacon !== beacon) former?.beacon?.close()
    beacon?.follow()
    for (const timer of this.#timers) clearInterval(timer)
    this.#timers = [refreshKeys(next)]
    const keepWarmMs = settings.keep_warm_seconds * 1000
    if (keepWarmMs > 0) this.#timers.push(setInterval(probeRelays, keepWarmMs, next))
    log.info('Relays set', { chain: chainName(settings.chain), relays: relays.all.map(({ id }) => id), muxKeys })
    for (const warning of warningsAbout(next)) log.warn(warning)
    if (isDeepStrictEqual(settings.chain, former?.settings.chain)) return
    this.#withdrawForks?.()
    const spoken = [...BUILDER_FORKS.values()].map(({ name }) => name)
    this.#withdrawForks = declareForks(this.#context, settings.chain, spoken)
  }

  #probeBriefly(): Promise<unknown> {
    return Promise.race([Promise.all(probeRelays(this.#sidecar)), sleep(START_PROBE_MS)])
  }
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
  const node = client.jsonRpc(url, { name: 'it', timeoutMs: CHAIN_CHECK_MS })
  const id = await node.call('eth_chainId').catch((error: unknown) => {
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
