import { Counter, Gauge, Registry } from 'prom-client'
import type { Attester } from '../../../attestation/attester.js'
import type { Stores } from '../../store/stores.js'
import type { Supervisor } from '../supervision/supervisor.js'
import { renderFamilies } from './module-metrics.js'

/** A module can move the gauges of the host's load. Beside one without `logs`, they are read only this often. */
const LOAD_SAMPLE_MS = 30_000

/** One enclave's metrics, in a registry of its own so that several can share a program. */
export class HostMetrics {
  readonly #registry = new Registry()
  readonly connections = this.#counter('connections_total', 'Connections accepted.', ['listener'])
  readonly refusedConnections = this.#counter('connections_refused_total', 'Connections turned away.', [
    'listener',
    'code',
  ])
  readonly provisioning = this.#counter('provisioning_requests_total', 'Provisioning requests.', ['result'])
  readonly denials = this.#counter('denials_total', 'Requests refused for want of a grant.', ['module', 'code'])
  readonly restarts = this.#counter('module_restarts_total', 'Unplanned exits of a module.', ['module'])
  readonly #up = this.#gauge('module_up', '1 while a module is running.', ['module'])
  readonly #crashLoop = this.#gauge('module_crash_loop', '1 while a module keeps crashing.', ['module'])
  readonly #problems = this.#gauge('module_problem', '1 while a module cannot do its job.', ['module', 'code'])
  readonly #storeBytes = this.#gauge('store_bytes', 'Live bytes in a store.', ['module'])
  readonly #pendingQuotes = this.#gauge('quotes_pending', 'Quotes waiting for the hardware.', [])
  readonly #memory = this.#gauge('host_resident_bytes', "The host process's resident memory.", [])
  #collateralExpiry: Gauge | undefined
  #countPeers: (() => void) | undefined
  #loadSampledUntil = 0
  #scrape: Promise<string> | undefined

  /** The metric exists only once there is collateral to expire, so that an alert on it needs no exception. */
  setCollateralExpiry(milliseconds: number): void {
    this.#collateralExpiry ??= this.#gauge(
      'collateral_expiry_timestamp_seconds',
      'When the served collateral runs out.',
      [],
    )
    this.#collateralExpiry.set(milliseconds / 1000)
  }

  /** Likewise, only in a fleet. */
  followPeers(count: () => number): void {
    const gauge = this.#gauge('fleet_peers', 'Attested peers that are linked.', [])
    this.#countPeers = () => gauge.set(count())
  }

  /** The host's and every module's metrics as Prometheus text. Scrapes that overlap share one round of calls. */
  scrape(supervisor: Supervisor, stores: Stores, attester: Attester | undefined): Promise<string> {
    this.#scrape ??= this.#collect(supervisor, stores, attester).finally(() => {
      this.#scrape = undefined
    })
    return this.#scrape
  }

  async #collect(supervisor: Supervisor, stores: Stores, attester: Attester | undefined): Promise<string> {
    this.#problems.reset()
    for (const supervised of supervisor.modules) {
      const module = supervised.plan.name
      this.#up.set({ module }, Number(supervised.isRunning))
      const { state, problems = [] } = supervised.health()
      this.#crashLoop.set({ module }, Number(state === 'crash-loop'))
      for (const { code } of problems) this.#problems.set({ module, code }, 1)
      this.restarts.inc({ module }, 0)
      const store = stores.of(module)
      if (store && supervised.plan.grants.logs) this.#storeBytes.set({ module }, store.bytes)
    }
    this.#countPeers?.()
    if (performance.now() >= this.#loadSampledUntil) {
      this.#pendingQuotes.set(attester?.pending ?? 0)
      this.#memory.set(process.memoryUsage.rss())
      if (supervisor.modules.some(({ plan }) => !plan.grants.logs))
        this.#loadSampledUntil = performance.now() + LOAD_SAMPLE_MS
    }
    const families = await Promise.all(supervisor.modules.map((module) => module.metrics()))
    return `${await this.#registry.metrics()}\n${await renderFamilies(families.flat())}`
  }

  #counter<Label extends string>(name: string, help: string, labelNames: Label[]): Counter<Label> {
    return new Counter({ name: `redoubt_${name}`, help, labelNames, registers: [this.#registry] })
  }

  #gauge<Label extends string>(name: string, help: string, labelNames: Label[]): Gauge<Label> {
    return new Gauge({ name: `redoubt_${name}`, help, labelNames, registers: [this.#registry] })
  }
}
