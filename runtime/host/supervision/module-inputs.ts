import type { OperatorChosen } from '../../../attestation/module-events.js'
import type { JsonObject } from '../../../base/canonical-json.js'
import { findReferences, mapReferences, nameOf } from '../../provisioning/references.js'
import { secretText } from '../../provisioning/secret-text.js'
import type { PlannedModule } from '../plan.js'
import { Redactor } from '../telemetry/redactor.js'

/** The secrets and parameters that operators have sent for one module. They stay in memory across its restarts. */
export class ModuleInputs {
  readonly redactor = new Redactor()
  readonly #plan: () => PlannedModule
  readonly #values = new Map<string, Uint8Array>()
  readonly #names = new WeakMap<JsonObject, readonly string[]>()

  constructor(plan: () => PlannedModule) {
    this.#plan = plan
  }

  /** The names that the settings refer to. The module cannot start without them. */
  get inSettings(): readonly string[] {
    const { settings } = this.#plan()
    const names = this.#names.get(settings) ?? [
      ...new Set(findReferences(settings).map(({ reference }) => nameOf(reference))),
    ]
    this.#names.set(settings, names)
    return names
  }

  has(name: string): boolean {
    return this.#values.has(name)
  }

  get(name: string): Uint8Array | undefined {
    return this.#values.get(name)
  }

  set(name: string, value: Uint8Array | undefined): void {
    if (value) this.#values.set(name, value)
    else this.#values.delete(name)
  }

  text(reference: OperatorChosen): string | undefined {
    const value = this.#values.get(nameOf(reference))
    return value && secretText(value, nameOf(reference))
  }

  secrets(): [string, Uint8Array][] {
    return [...this.#values].filter(([name]) => this.#plan().grants.secrets.includes(name))
  }

  settings(): JsonObject {
    return mapReferences(this.#plan().settings, (reference) => this.text(reference) ?? '')
  }
}
