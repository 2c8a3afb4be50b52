import { escapeControls } from '../../../base/escape-controls.js'
import { Pace, type Rate } from '../../../base/pace.js'
import { HEALTH_LIMITS, type HealthProblem } from '../../bus/protocol.js'
import type { Logger } from '../telemetry/logger.js'
import type { Redactor } from '../telemetry/redactor.js'

const RATE: Rate = { burst: 20, everyMs: 1000 }
/** Such a module can still bring about the host's findings, and so signal through them. */
const RATE_WITHOUT_LOGS: Rate = { burst: 8, everyMs: 30_000 }

/** Why one module cannot do its job, in its own words and the host's. Changes that come too fast are shown late. */
export class ModuleProblems {
  readonly #log: Logger
  readonly #redactor: Redactor
  readonly #pace: Pace
  readonly #found = new Map<string, string>()
  #reported: readonly HealthProblem[] = []
  #shown: readonly HealthProblem[] = []
  #timer: NodeJS.Timeout | undefined

  constructor(log: Logger, redactor: Redactor, mayLog: boolean) {
    this.#log = log
    this.#redactor = redactor
    this.#pace = new Pace(mayLog ? RATE : RATE_WITHOUT_LOGS)
  }

  get shown(): readonly HealthProblem[] {
    return this.#shown
  }

  /** All that the module itself reports at present. */
  setReported(problems: readonly HealthProblem[]): void {
    if (problems.length === 0 && this.#reported.length === 0) return
    this.#reported = problems
    this.#changed()
  }

  /** One of the host's findings. Undefined withdraws it. */
  setFound(code: string, message: string | undefined): void {
    if (this.#found.get(code) === message) return
    if (message === undefined) this.#found.delete(code)
    else this.#found.set(code, message)
    this.#changed()
  }

  /** What a process reported ends with it, whatever the pace. */
  processEnded(): void {
    if (this.#reported.length === 0 && this.#timer === undefined) return
    this.#reported = []
    this.#show(
      this.#shown.filter(({ code }) => this.#found.has(code)),
      "is withdrawn, as the module's process has gone",
    )
  }

  #changed(): void {
    if (this.#timer) return
    const showLatest = (): void => {
      this.#timer = undefined
      this.#show(this.#latest())
    }
    const waitMs = this.#pace.reserve()
    if (waitMs === 0) showLatest()
    else this.#timer = setTimeout(showLatest, waitMs).unref()
  }

  #latest(): HealthProblem[] {
    const clean = (text: string, limit: number): string => escapeControls(this.#redactor.redactStart(text, limit))
    const reported = this.#reported.map(({ code, message }): [string, string] => [
      clean(code, HEALTH_LIMITS.codeCharacters),
      clean(message, HEALTH_LIMITS.messageCharacters),
    ])
    // Where both use one code, the host's words win.
    return [...new Map([...reported, ...this.#found])].map(([code, message]) => ({ code, message }))
  }

  #show(problems: readonly HealthProblem[], ending = 'has ended'): void {
    const lacks = (list: readonly HealthProblem[], code: string): boolean => !list.some((each) => each.code === code)
    for (const { code, message } of problems) {
      if (lacks(this.#shown, code)) this.#log.warn({ problem: code }, `The module cannot do its job: ${message}`)
    }
    for (const { code } of this.#shown) {
      if (lacks(problems, code)) this.#log.info({ problem: code }, `The problem ${code} ${ending}`)
    }
    this.#shown = problems
  }
}
