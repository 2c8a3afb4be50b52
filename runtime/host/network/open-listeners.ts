import { messageOf } from '../../../base/coded-error.js'
import type { Boot } from '../boot.js'
import { RouteServer } from '../control/http.js'
import { type Control, controlRoutes, monitoringRoutes } from '../control/routes.js'
import type { Enclave } from '../enclave-types.js'
import { FLEET_LISTENER } from '../fleet-port.js'
import { splitName } from '../qualified-names.js'
import type { Supervisor } from '../supervision/supervisor.js'
import { Inbound } from './inbound.js'
import { type Listener, Listeners } from './listeners.js'

const DRAIN_MS = 10_000
const LINGER_MS = 1000

/** Opens every port that the manifest names, and arranges for the shutdown to drain them. */
export async function openListeners(
  { plan: { host }, transportFor, log, metrics, onClose }: Boot,
  supervisor: Supervisor,
  parts: Omit<Control, 'certificate'>,
): Promise<Enclave['endpoints']> {
  const listeners = new Listeners(transportFor, parts.attester, metrics, log)
  const report = (error: unknown): void => log.error(`A request failed: ${messageOf(error)}`)
  const controlServer = new RouteServer(
    controlRoutes({ ...parts, certificate: () => control.certificate ?? '' }),
    report,
  )
  const monitoringServer = new RouteServer(monitoringRoutes(parts), report)
  // Health and metrics stay reachable while the modules drain.
  onClose(async () => {
    listeners.stopAccepting((listener) => splitName(listener)[1] !== '')
    await supervisor.stop(DRAIN_MS)
    controlServer.close()
    monitoringServer.close()
    await listeners.close(LINGER_MS)
  })

  const control = await listeners.open('control', { ...host.control, tls: 'attested', http2: true }, (socket) =>
    controlServer.accept(socket),
  )
  if (host.metrics !== null) {
    const grant = { address: host.metrics, hosts: [], tls: 'none' } as const
    await listeners.open('metrics', grant, (socket) => monitoringServer.accept(socket))
  }
  if (parts.fleet) {
    const { address, accept, admission } = parts.fleet
    await listeners.open(FLEET_LISTENER, { address, hosts: [], tls: 'attested' }, accept, admission)
  }
  for (const module of supervisor.modules) {
    const prefix = `${module.plan.name}.`
    const inbound = new Inbound(
      module,
      (name) => transportFor(module.plan.grants.listen[name]?.address ?? '').isDirect,
      // A module can refuse at will, so the count is its own voice.
      (name, code) => module.plan.grants.logs && metrics.refusedConnections.inc({ listener: prefix + name, code }),
    )
    supervisor.onChange(() => inbound.offerWaiting())
    for (const [name, grant] of Object.entries(module.plan.grants.listen)) {
      const opened: Listener = await listeners.open(prefix + name, grant, (socket) =>
        inbound.accept(name, socket, opened.certificate),
      )
    }
  }
  return { control: control.url, ...listeners.endpoints }
}
