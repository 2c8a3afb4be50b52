import { EventEmitter, once } from 'node:events'
import { CodedError } from '../../../base/coded-error.js'
import type { Target } from '../../bus/client.js'
import { createEndpoint } from '../../bus/endpoint.js'
import type { Address } from '../../bus/frame.js'
import { FIRST_MODULE_CONTEXT, HOST_CONTEXT, HOST_PORTS } from '../../bus/protocol.js'
import { Router } from '../../bus/router.js'
import type { Incoming } from '../../bus/server.js'
import { STORE_KEY_NAME } from '../../provisioning/protocol.js'
import type { Sandbox } from '../../sandbox/sandbox.js'
import type { PlannedModule } from '../plan.js'
import { dependenciesOf } from '../qualified-names.js'
import type { Logger } from '../telemetry/logger.js'
import { SupervisedModule } from './supervised-module.js'
import { wiringOf } from './wiring.js'

/** What the host does for modules. `caller` is who the router says it is, and `request` is whatever that sent. */
export type HostServices = {
  readonly [service in keyof typeof HOST_PORTS]: (
    caller: SupervisedModule,
    request: unknown,
    incoming: Incoming,
  ) => unknown
}

export type SupervisorOptions = {
  readonly sandbox: Sandbox
  readonly services: HostServices
  readonly log: Logger
  hasStore(module: string): boolean
  heldTime(): number | undefined
  onCrash(module: string): void
  onDenied(module: SupervisedModule, code: string): void
}

const HOST_PORT_NUMBERS: ReadonlySet<number> = new Set(Object.values(HOST_PORTS))

/** Joins the modules by the bus, starts them in dependency order and stops them in the reverse. */
export class Supervisor {
  readonly modules: readonly SupervisedModule[]
  readonly #routes: readonly (readonly Target[])[]
  readonly #options: SupervisorOptions
  readonly #changes = new EventEmitter().setMaxListeners(0)
  #startFailure: CodedError | undefined

  constructor(plans: readonly PlannedModule[], options: SupervisorOptions) {
    this.#options = options
    const { sandbox, log, services } = options
    const router = new Router((caller, address) => this.#gate(caller, address))
    const host = createEndpoint(
      (frame) => attachment.receive(frame),
      (error, caller) => this.#at(caller)?.hostFailed(error),
    )
    const attachment = router.attach(HOST_CONTEXT, { send: host.receive, congested: false })
    for (const [name, port] of Object.entries(HOST_PORTS) as [keyof HostServices, number][]) {
      host.server.serve(port, (request, incoming) => {
        const caller = this.#at(incoming.from)
        return caller && services[name](caller, request, incoming)
      })
    }

    const wirings = plans.map((plan) => ({ plan, wiring: wiringOf(plan, plans) }))
    this.#routes = wirings.map(({ wiring }) => wiring.routes)
    this.modules = wirings.map(
      ({ plan, wiring }, index) =>
        new SupervisedModule(plan, FIRST_MODULE_CONTEXT + index, {
          sandbox,
          router,
          client: host.client,
          log,
          wiring,
          heldTime: options.heldTime,
          prerequisites: () => [
            ...(plan.grants.store && !options.hasStore(plan.name) ? [STORE_KEY_NAME] : []),
            ...dependenciesOf(plan.grants).filter((name) => !this.find(name)?.isRunning),
          ],
          changed: () => this.changed(),
          nextChange: () => this.#nextChange(),
          neverStarted: (error) => {
            this.#startFailure ??= error
          },
          crashed: () => options.onCrash(plan.name),
        }),
    )
  }

  find(name: string): SupervisedModule | undefined {
    return this.modules.find(({ plan }) => plan.name === name)
  }

  onChange(listener: () => void): void {
    this.#changes.on('change', listener)
  }

  /** Makes waiting modules look again at what they need. */
  changed(): void {
    this.#changes.emit('change')
  }

  /** Resolves once each module has run or can go no further without an operator. Rejects if one fails to start. */
  async start(signal: AbortSignal | undefined): Promise<void> {
    for (const module of this.modules) module.begin()
    for (;;) {
      if (this.#startFailure) throw this.#startFailure
      if (this.modules.every((module) => module.hasRun || this.#isHeldUp(module))) return
      await once(this.#changes, 'change', { signal })
    }
  }

  /** A module stops after its callers, so that their last calls are answered. All share the one time limit. */
  async stop(drainMs: number): Promise<void> {
    const deadline = performance.now() + drainMs
    const stops = new Map<SupervisedModule, Promise<void>>()
    const stop = (module: SupervisedModule): Promise<void> => {
      let stopped = stops.get(module)
      if (!stopped) {
        const callers = this.modules.filter(({ plan }) => dependenciesOf(plan.grants).includes(module.plan.name))
        // Even when its callers used up the time, a module gets a moment for its own `stop`.
        stopped = Promise.all(callers.map(stop)).then(() => module.stop(Math.max(250, deadline - performance.now())))
        stops.set(module, stopped)
      }
      return stopped
    }
    await Promise.all(this.modules.map(stop))
  }

  #isHeldUp(module: SupervisedModule): boolean {
    const { state, waitingFor } = module.health()
    const cannotCome = (name: string): boolean => {
      const needed = dependenciesOf(module.plan.grants).includes(name) && this.find(name)
      return !needed || this.#isHeldUp(needed)
    }
    return state === 'crash-loop' || waitingFor.some(cannotCome)
  }

  async #nextChange(): Promise<void> {
    await once(this.#changes, 'change')
  }

  #at(context: number): SupervisedModule | undefined {
    return this.modules[context - FIRST_MODULE_CONTEXT]
  }

  #gate(from: number, { context, port }: Address): CodedError | undefined {
    const caller = this.#at(from)
    if (!caller || (context === HOST_CONTEXT && HOST_PORT_NUMBERS.has(port))) return undefined
    const routes = this.#routes[from - FIRST_MODULE_CONTEXT] ?? []
    const provider = routes.some((route) => route.context === context && route.port === port) && this.#at(context)
    if (!provider) {
      this.#options.onDenied(caller, 'CALL_NOT_GRANTED')
      return new CodedError('CALL_NOT_GRANTED', `${caller.plan.name} may not call context ${context}, port ${port}.`)
    }
    if (provider.isRunning) return undefined
    return new CodedError('MODULE_UNAVAILABLE', `${provider.plan.name} is not running (${provider.health().state}).`)
  }
}
