import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { escapeControls } from '../../../base/escape-controls.js'
import { logOnce } from '../../../base/log-once.js'
import { Pace } from '../../../base/pace.js'
import type { HealthProblem, StartRequest } from '../../bus/protocol.js'
import type { PlannedModule } from '../plan.js'
import type { Logger } from '../telemetry/logger.js'
import { acceptReport, type MetricFamily } from '../telemetry/module-metrics.js'
import { ModuleInputs } from './module-inputs.js'
import { ModuleProblems } from './module-problems.js'
import { ModuleProcess, type ProcessSurroundings } from './module-process.js'
import { countFailure, isCrashLoop, restartDelayMs } from './restart-policy.js'

const METRICS_TIMEOUT_MS = 1000
const RESTART_DRAIN_MS = 5000
const START_CLOCK_TICK_MS = 250
const MAX_QUOTED_CHARACTERS = 2000
const FAILURE_LINES = { burst: 2, everyMs: 30_000 }

export type ModuleState = 'waiting' | 'starting' | 'running' | 'restarting' | 'crash-loop' | 'stopped'

/** Anyone may read this. It holds a module's own words only under its `logs` grant. */
export type ModuleHealth = {
  readonly state: ModuleState
  readonly restarts: number
  /** Secrets, parameters and modules that it cannot start without. */
  readonly waitingFor: readonly string[]
  readonly lastExit?: string
  /** Why it cannot do its job although it may be running. Present only when there are any. */
  readonly problems?: readonly HealthProblem[]
}

export type Surroundings = Omit<ProcessSurroundings, 'redactor'> & {
  readonly wiring: Pick<StartRequest, 'routes' | 'services' | 'modules'>
  /** What else has to be there before a start: the modules that it calls, and the store's key. */
  prerequisites(): string[]
  heldTime(): number | undefined
  /** Says that this module's state has changed. */
  changed(): void
  /** Resolves at the next change of any module. */
  nextChange(): Promise<void>
  /** A start failed although the module has never run. */
  neverStarted(error: CodedError): void
  crashed(): void
}

/** Keeps one module running: waits for what it needs, starts it, and restarts it with back-off. */
export class SupervisedModule {
  readonly context: number
  readonly inputs: ModuleInputs
  hasRun = false
  readonly #around: Surroundings
  readonly #log: Logger
  readonly #problems: ModuleProblems
  readonly #failureLines = new Pace(FAILURE_LINES)
  readonly #badMetrics = logOnce((problem) => this.#log.warn(`The module's metrics are left out: ${problem}`))
  readonly #stopping = new AbortController()
  /** Secrets that `start` has asked for and not got. */
  readonly #awaited = new Set<string>()
  #plan: PlannedModule
  #state: Exclude<ModuleState, 'crash-loop'> = 'waiting'
  #process: ModuleProcess | undefined
  #loop: Promise<void> | undefined
  #runningSince: number | undefined
  #failures = 0
  #restarts = 0
  #lastExit: string | undefined
  #lastFailure: CodedError | undefined
  #isPlannedExit = false
  #isHeld = false

  constructor(plan: PlannedModule, context: number, around: Surroundings) {
    this.#plan = plan
    this.context = context
    this.inputs = new ModuleInputs(() => this.#plan)
    this.#around = around
    this.#log = around.log.child({ module: plan.name })
    this.#problems = new ModuleProblems(this.#log, this.inputs.redactor, plan.grants.logs)
  }

  get plan(): PlannedModule {
    return this.#plan
  }

  /** Its targets hold at once, and its settings from the next start. */
  adopt(plan: PlannedModule): void {
    this.#plan = plan
  }

  get isRunning(): boolean {
    return this.#state === 'running'
  }

  /** The live process, also while it starts. */
  get process(): ModuleProcess | undefined {
    return this.#process?.isGone ? undefined : this.#process
  }

  health(): ModuleHealth {
    const waitingFor =
      this.#state === 'waiting'
        ? this.#missing()
        : this.#state === 'starting'
          ? this.#qualified([...this.#awaited].sort())
          : []
    const isLooping = this.#state !== 'stopped' && isCrashLoop(this.#failures, this.#upMs())
    const state = isLooping ? 'crash-loop' : waitingFor.length > 0 ? 'waiting' : this.#state
    const problems = this.#problems.shown
    return {
      state,
      restarts: this.#restarts,
      waitingFor,
      ...(this.#lastExit && { lastExit: this.#lastExit }),
      ...(problems.length > 0 && { problems }),
    }
  }

  /**
   * Shows a finding of the host's in the module's health until `clearProblem`, also across restarts. It needs no grant,
   * so the text must hold nothing that the module chose, such as a key or a size. Repeating it costs next to nothing.
   */
  reportProblem(code: string, message: string): void {
    this.#problems.setFound(code, message)
  }

  clearProblem(code: string): void {
    this.#problems.setFound(code, undefined)
  }

  /** The module says that these are all of its problems. */
  reports(problems: readonly HealthProblem[]): void {
    if (this.plan.grants.logs && this.process) this.#problems.setReported(problems)
  }

  /** A request of the module's met a fault in the host. The error may quote the request, and can be caused at will. */
  hostFailed(error: unknown): void {
    if (this.#failureLines.take()) this.#log.error(`A host service failed: ${this.quote(messageOf(error))}`)
  }

  begin(): void {
    this.#loop = this.#supervise()
  }

  /** Lets open calls and requests finish for up to `drainMs`, and then ends the process. */
  async stop(drainMs: number): Promise<void> {
    this.#stopping.abort()
    this.#around.changed()
    await this.#retire(drainMs)
    await this.#loop
    this.#enter('stopped')
  }

  get isHeld(): boolean {
    return this.#isHeld
  }

  /** Ends the process, and starts none until `release`. */
  async hold(): Promise<void> {
    this.#isHeld = true
    await this.#retire(RESTART_DRAIN_MS)
  }

  release(): void {
    this.#isHeld = false
    this.#around.changed()
  }

  /** The module says that its start is held up by a secret. */
  awaits(name: string): void {
    if (!this.plan.grants.secrets.includes(name) || this.inputs.has(name) || this.#awaited.has(name)) return
    this.#awaited.add(name)
    this.#around.changed()
  }

  setInput(name: string, value: Uint8Array | undefined): void {
    this.inputs.set(name, value)
    this.#awaited.delete(name)
    this.#around.changed()
  }

  /** Replaces the process, if there is one. Resolves with how the next start went, or that there cannot be one yet. */
  async restart(): Promise<'running' | 'waiting' | CodedError> {
    const before = this.#lastFailure
    await this.#retire(RESTART_DRAIN_MS)
    while (this.#loop && !this.#stopping.signal.aborted) {
      if (this.#lastFailure && this.#lastFailure !== before) return this.#lastFailure
      if (this.isRunning) return 'running'
      if (this.#missing().length > 0 || this.health().waitingFor.length > 0) break
      await this.#around.nextChange()
    }
    return 'waiting'
  }

  async metrics(): Promise<MetricFamily[]> {
    if (!this.plan.grants.logs || !this.isRunning) return []
    const report = await this.process?.call('metrics', undefined, METRICS_TIMEOUT_MS).catch(() => undefined)
    try {
      const families = acceptReport(this.plan.name, report ?? [], (text) => this.inputs.redactor.redact(text))
      this.#badMetrics.clear()
      return families
    } catch (error) {
      this.#badMetrics.report(messageOf(error))
      return []
    }
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#stopping
    for (;;) {
      this.#enter('waiting')
      while (!signal.aborted && this.#missing().length > 0) await this.#around.nextChange()
      if (signal.aborted) return
      const { reason, failure } = await this.#runOnce()
      this.#problems.processEnded()
      const upMs = this.#upMs()
      this.#runningSince = undefined
      if (signal.aborted) return
      if (this.#isPlannedExit) continue
      this.#failures = countFailure(this.#failures, upMs)
      this.#restarts++
      this.#lastExit = reason
      const delayMs = restartDelayMs(this.#failures)
      this.#lastFailure =
        failure ?? new CodedError('MODULE_FAILED', `The module ${this.plan.name} ${reason} while starting.`)
      if (!this.hasRun) this.#around.neverStarted(this.#lastFailure)
      this.#log.error({ delayMs }, failure?.message ?? `The module ${reason}`)
      this.#around.crashed()
      this.#enter('restarting')
      await sleep(delayMs, undefined, { signal }).catch(() => {})
    }
  }

  /** Resolves when the process has ended. `failure` is set when there is more to say than the exit's reason. */
  async #runOnce(): Promise<{ reason: string; failure?: CodedError }> {
    this.#isPlannedExit = false
    this.#awaited.clear()
    const began = performance.now()
    let process: ModuleProcess | undefined
    try {
      process = new ModuleProcess(this.plan, this.context, {
        ...this.#around,
        log: this.#log,
        redactor: this.inputs.redactor,
      })
      this.#process = process
      this.#enter('starting')
      const [confinement] = await Promise.all([process.launched.confinement, this.#start(process)])
      const { child, memoryLimit } = process.launched
      this.#log.info(
        { pid: child.pid, confinement, memoryLimit, startMs: Math.round(performance.now() - began) },
        'Started',
      )
      this.hasRun = true
      this.#runningSince = performance.now()
      if (this.#state === 'starting') this.#enter('running')
      return { reason: await process.exited }
    } catch (error) {
      const diedFirst = process?.isGone
      process?.kill('failed to start')
      const reason = (await process?.exited) ?? 'could not be launched'
      const unconfined = await process?.launched.confinement.then(
        () => undefined,
        (cause: CodedError) => cause,
      )
      if (unconfined) return { reason, failure: unconfined }
      if (diedFirst) return { reason }
      const cause = process ? this.quote(messageOf(error)) : messageOf(error)
      return {
        reason,
        failure: new CodedError('MODULE_FAILED', `The module ${this.plan.name} failed to start: ${cause}`),
      }
    }
  }

  async #start(process: ModuleProcess): Promise<void> {
    const { name, grants, startSeconds } = this.plan
    let spentMs = 0
    // Time spent waiting for an operator does not count.
    const clock = setInterval(() => {
      if (this.#awaited.size === 0) spentMs += START_CLOCK_TICK_MS
      if (spentMs >= startSeconds * 1000)
        process.kill(
          `took more than ${startSeconds} s (start_seconds)${grants.program ? ', or does not listen on its program_port,' : ''}`,
        )
    }, START_CLOCK_TICK_MS)
    try {
      await Promise.all(this.inputs.secrets().map(([name, value]) => process.call('secret', { name, value })))
      const { wiring, heldTime } = this.#around
      const request: StartRequest = { name, grants, settings: this.inputs.settings(), heldTime: heldTime(), ...wiring }
      await process.call('start', request)
    } finally {
      clearInterval(clock)
    }
  }

  async #retire(drainMs: number): Promise<void> {
    const process = this.process
    if (!process) return
    const wasRunning = this.isRunning
    this.#isPlannedExit = true
    this.#enter(this.#stopping.signal.aborted ? 'stopped' : 'restarting')
    if (wasRunning) {
      await process.call('stop', undefined, drainMs).catch((error: unknown) => {
        if (!process.isGone) this.#log.warn(`The module did not stop cleanly: ${this.quote(messageOf(error))}`)
      })
    }
    process.kill('was stopped')
    await process.exited
  }

  #missing(): string[] {
    const inputs = this.inputs.inSettings.filter((name) => !this.inputs.has(name))
    return [...this.#qualified(inputs), ...this.#around.prerequisites(), ...(this.#isHeld ? ['move-order'] : [])]
  }

  #qualified(names: Iterable<string>): string[] {
    return [...names].map((name) => `${this.plan.name}.${name}`)
  }

  /** A module's own words are a way out of the enclave, so they pass only under its logs grant. */
  quote(text: string): string {
    if (!this.plan.grants.logs) return 'its reason is withheld, since it has no logs grant'
    const { locate = String } = this.plan
    return escapeControls(locate(this.inputs.redactor.redactStart(text, MAX_QUOTED_CHARACTERS)))
  }

  #upMs(): number {
    return this.#runningSince === undefined ? 0 : performance.now() - this.#runningSince
  }

  #enter(state: Exclude<ModuleState, 'crash-loop'>): void {
    this.#state = state
    this.#around.changed()
  }
}
