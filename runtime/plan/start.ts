import { CodedError } from '../../base/coded-error.js'
import { bootPlan } from '../host/enclave.js'
import type { Enclave, EnclaveOptions } from '../host/enclave-types.js'
import { isHardware } from '../host/platform-options.js'
import { type Configuration, configure, type ManifestArgument } from './configuration.js'
import { planEnclave } from './plan.js'

/** Turns the manifest into a plan, and hands that to the host. */
export async function bootEnclave(manifest: ManifestArgument, options: EnclaveOptions): Promise<Enclave> {
  const { sandbox = true } = options
  if (!sandbox && isHardware(options)) {
    throw new CodedError(
      'SANDBOX_REQUIRED',
      'Modules always run sandboxed on real hardware. Use a simulator or none without it.',
    )
  }
  if (options.heldTime !== undefined && isHardware(options)) {
    throw new CodedError('OPTION_INVALID', 'A held clock is for tests, and is refused on real hardware.')
  }
  const read = (): Promise<Configuration> => configure(manifest, options.platform !== 'none')
  return bootPlan(async () => planEnclave(await read(), sandbox), options)
}
