import { boot, manifestOf } from './enclaves.js'
import { pbsClient, pbsEntry } from './relays.js'

/** The PBS module in an enclave of its own, in front of these relays. */
export async function startPbs(relays, settings, { modules, ...options } = {}) {
  const enclave = await boot(manifestOf({ pbs: pbsEntry(relays, settings), ...modules }), options)
  const metrics = async () => (await enclave.fetch('/metrics')).text.replaceAll(/,?module="pbs"/g, '')
  return { enclave, metrics, ...pbsClient(enclave.endpoints['pbs.api']) }
}
