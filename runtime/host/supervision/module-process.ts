import type { Duplex } from 'node:stream'
import type { Grants } from '../../../attestation/module-events.js'
import { CodedError, codeOf, messageOf } from '../../../base/coded-error.js'
import type { BusClient } from '../../bus/client.js'
import { MeteredLink } from '../../bus/link.js'
import { DESCRIPTORS, GUEST_PORTS } from '../../bus/protocol.js'
import type { Router } from '../../bus/router.js'
import { memoryExcess } from '../../sandbox/resource-watch.js'
import type { LaunchedProcess, Sandbox } from '../../sandbox/sandbox.js'
import type { PlannedModule } from '../plan.js'
import type { Logger } from '../telemetry/logger.js'
import { relayOutput } from '../telemetry/module-output.js'
import type { Redactor } from '../telemetry/redactor.js'

const PING_INTERVAL_MS = 1000
/** How long a process that closed its bus has to exit by itself, so that its own exit code is the one reported. */
const EXIT_GRACE_MS = 500

export type ProcessSurroundings = {
  readonly sandbox: Sandbox
  readonly router: Router
  /** The host's own calling end. */
  readonly client: BusClient
  readonly log: Logger
  readonly redactor: Redactor
}

/** One run of a module, from its launch to its exit. */
export class ModuleProcess {
  readonly launched: LaunchedProcess
  /** Resolves with why the process ended, in the host's own words, after everything it held is released. */
  readonly exited: Promise<string>
  readonly #plan: PlannedModule
  readonly #context: number
  readonly #client: BusClient
  #killedFor: string | undefined
  #isGone = false

  constructor(plan: PlannedModule, context: number, { sandbox, router, client, log, redactor }: ProcessSurroundings) {
    const { name, files, grants } = plan
    this.#plan = plan
    this.#context = context
    this.#client = client
    this.launched = sandbox.launch({
      name,
      files,
      grants,
      onExcess: (reason) => this.kill(reason),
    })
    const { child } = this.launched
    if (child.stdout) relayOutput(child.stdout, 'info', log, redactor, plan.locate)
    if (child.stderr) relayOutput(child.stderr, 'warn', log, redactor, plan.locate)

    const bus = child.stdio[DESCRIPTORS.bus] as Duplex
    const link = new MeteredLink(
      bus,
      (frame) => attachment.receive(frame),
      // The details quote numbers of the module's choosing, so they too need the logs grant.
      (error) => this.kill(`broke the bus protocol${grants.logs ? ` (${messageOf(error)})` : ''}`),
    )
    const attachment = router.attach(context, link)
    let timer: NodeJS.Timeout | undefined
    bus.once('close', () => {
      if (!this.#isGone) timer = setTimeout(() => this.kill('closed its bus connection'), EXIT_GRACE_MS)
    })

    this.exited = new Promise<string>((resolve) => {
      child.once('exit', (code, signal) => resolve(describeExit(code, signal, grants)))
    }).then((reason) => {
      this.#isGone = true
      clearTimeout(timer)
      bus.destroy()
      attachment.detach(new CodedError('MODULE_UNAVAILABLE', `${name} stopped before it answered.`))
      return this.launched.release() ?? this.#killedFor ?? reason
    })
    void this.#watchForHang()
  }

  call(port: keyof typeof GUEST_PORTS, request?: unknown, timeoutMs: number = Infinity): Promise<unknown> {
    const { name } = this.#plan
    // The context outlives this process, and its successor must not get what was meant for this one.
    if (this.#isGone) return Promise.reject(new CodedError('MODULE_UNAVAILABLE', `${name} has stopped.`))
    return this.#client.call({ context: this.#context, port: GUEST_PORTS[port], name }, request, { timeoutMs })
  }

  get isGone(): boolean {
    return this.#isGone
  }

  kill(reason: string): void {
    if (this.#isGone) return
    this.#killedFor ??= reason
    this.launched.child.kill('SIGKILL')
  }

  async #watchForHang(): Promise<void> {
    const { hangSeconds } = this.#plan
    // On a busy machine the launch alone can take a while, and the start has a limit of its own.
    await this.call('ping').catch(() => {})
    // A ping is refused at once when the module has stopped reading, so what counts is the last one that it answered.
    for (let unansweredSince: number | undefined; !this.#isGone; ) {
      await new Promise((resolve) => setTimeout(resolve, PING_INTERVAL_MS).unref())
      unansweredSince ??= performance.now()
      const leftMs = unansweredSince + hangSeconds * 1000 - performance.now()
      try {
        await this.call('ping', undefined, leftMs)
        unansweredSince = undefined
      } catch (error) {
        if (codeOf(error) === 'CALL_TIMEOUT') this.kill(`did not answer for ${hangSeconds} s (hang_seconds)`)
      }
    }
  }
}

function describeExit(code: number | null, signal: NodeJS.Signals | null, { memory, logs }: Grants): string {
  // That is how V8 ends a process whose heap is full.
  if (signal === 'SIGABRT') return `aborted, most likely because its heap ${memoryExcess(memory)}`
  // The module chooses both numbers.
  if (!logs) return 'exited'
  return signal ? `was ended by ${signal}` : `exited with code ${code}`
}
