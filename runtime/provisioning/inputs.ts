import type { Workload } from '../../attestation/module-events.js'
import { CodedError } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import { splitName } from '../host/qualified-names.js'
import type { Supervisor } from '../host/supervision/supervisor.js'
import type { Stores } from '../store/stores.js'
import { deliver } from './delivery.js'
import { inputNames } from './input-names.js'
import { PROVISION_LIMITS, STORE_KEY_NAME } from './protocol.js'

/** Where each provisioned value goes. A secret is named `<module>.<name>`, so no two modules can claim the same one. */
export type Inputs = {
  /** Throws unless the manifest expects `name` and a value of this size fits. */
  check(name: string, bytes: number): void
  /** Resolves with a note for the operator. */
  provide(name: string, value: Uint8Array): Promise<string | undefined>
}

export function createInputs(workload: Workload, supervisor: Supervisor, stores: Stores): Inputs {
  const names = inputNames(workload)
  const turns = new Map(workload.modules.map(({ name }) => [name, serial()]))
  return {
    check(name, bytes) {
      if (!names.includes(name)) {
        throw new CodedError(
          'SECRET_UNKNOWN',
          `The manifest has no "${name}". It takes: ${names.join(', ') || 'nothing'}.`,
        )
      }
      if (bytes > 0 && bytes <= PROVISION_LIMITS.valueBytes) return
      const problem = bytes > 0 ? `is larger than the limit of ${PROVISION_LIMITS.valueBytes} bytes` : 'is empty'
      throw new CodedError('REQUEST_INVALID', `"${name}" ${problem}.`)
    },
    async provide(name, value) {
      if (name !== STORE_KEY_NAME) {
        const [module, input] = splitName(name)
        const supervised = supervisor.find(module)
        // An operator and a peer may send at the same time.
        return turns.get(module)?.(() => supervised && deliver(supervised, input, value))
      }
      await stores.unlock(value)
      supervisor.changed()
      return 'the store is open'
    },
  }
}
