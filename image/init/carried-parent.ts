import { parseModuleLog } from '../../attestation/module-log.js'
import { formatAddress } from '../../base/address.js'
import { HEARTBEAT } from '../../runtime/parent/protocol.js'
import { grantedTargets, type ParentDaemon, serveParent } from '../parent/daemon.js'
import { CARRIED_PARENT_METRICS, type Description, needsDisk, parentAddressOf } from './description.js'
import { openStoreDisk } from './store-disk.js'

/** The parent inside an image that carries the simulator. The host reaches it as it would a real one, by vsock. */
export async function startCarriedParent(description: Description): Promise<ParentDaemon> {
  const { workload } = parseModuleLog(description.moduleLog)
  const isOpen = workload.modules.some(({ grants }) => grants.connect.some((target) => typeof target !== 'string'))
  const options = {
    listen: parentAddressOf(description),
    heartbeat: `vsock:${HEARTBEAT.port}`,
    allow: isOpen ? ['*:*'] : grantedTargets(workload),
    metrics: formatAddress(CARRIED_PARENT_METRICS),
  }
  const volume = needsDisk(description) ? await openStoreDisk(description.settings.disk) : undefined
  return serveParent(options, volume, CARRIED_PARENT_METRICS.host)
}
