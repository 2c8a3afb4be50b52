// The grants again, as far as a network policy can say them. It knows addresses and namespaces, and no other names.
import { isIP } from 'node:net'
import { INTEL_SERVICE } from '../../../attestation/collateral/service.js'
import { type HostAndPort, parseAddress, parseTarget } from '../../../base/address.js'
import { isLoopback } from '../../init/description.js'
import { grantedTargets } from '../../parent/daemon.js'
import { type Deployment, type Port, peersServiceOf, portOf, publicPorts, serviceIn } from './deployment.js'

const DNS = ['UDP', 'TCP'].map((protocol) => ({ protocol, port: 53 }))
const NTP_PORT = 123

const tcp = (ports: readonly Pick<Port, 'port'>[]): object[] => ports.map(({ port }) => ({ protocol: 'TCP', port }))
const inNamespace = (name: string): object => ({
  namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': name } },
})
const atAddress = (host: string): object[] | undefined =>
  isIP(host) ? [{ ipBlock: { cidr: `${host}/${isIP(host) === 4 ? 32 : 128}` } }] : undefined

function isOwnService({ name, namespace }: Deployment, host: string): boolean {
  const found = serviceIn(host)
  return found?.service === peersServiceOf(name) && found.namespace === namespace
}

function ruleFor(deployment: Deployment, { host, port }: HostAndPort): object {
  const service = serviceIn(host)
  if (isOwnService(deployment, host))
    return { to: [{ podSelector: { matchLabels: deployment.labels } }], ports: tcp([{ port }]) }
  // A policy sees the port behind the service, which the name does not give.
  return service ? { to: [inNamespace(service.namespace)] } : { to: atAddress(host), ports: tcp([{ port }]) }
}

/** Where the host itself may fetch collateral, for its own quotes or for those of peers and clients. */
function collateralServices({ description, workload, host }: Deployment): string[] {
  if (description.target !== 'tdx' || description.simulator) return []
  const clients = workload.modules.flatMap(({ grants }) => Object.values(grants.listen).map((each) => each.clients))
  return [description.settings, host.fleet?.rules, host.control.clients, ...clients].flatMap((rules) =>
    rules && !rules.offline ? (rules.pccs ?? INTEL_SERVICE) : [],
  )
}

function egressOf(deployment: Deployment): object[] {
  const { description, workload, allow, warnings } = deployment
  const texts = [...grantedTargets(workload), ...allow, ...collateralServices(deployment)]
  const targets = texts.flatMap((text) => parseTarget(text) ?? []).filter((target) => 'host' in target)
  for (const { name, grants } of workload.modules) {
    for (const chosen of grants.connect.filter((target) => typeof target !== 'string'))
      if (allow.length === 0)
        warnings.push(
          `${name} connects to "${Object.values(chosen)}", which an operator chooses. Name it with --allow, or it is blocked.`,
        )
  }
  const outside = targets.filter(({ host }) => !isLoopback(host))
  const unpinned = outside.filter(({ host }) => !isIP(host) && !serviceIn(host))
  if (unpinned.length > 0)
    warnings.push(
      `A network policy cannot name ${[...new Set(unpinned.map(({ host }) => host))].join(', ')}, so their ports are open to any address.`,
    )
  const { dns, ntp } = description.target === 'nitro' ? { dns: [], ntp: [] } : description.settings
  const rules = [
    { to: [inNamespace('kube-system'), ...dns.flatMap((host) => atAddress(host) ?? [])], ports: DNS },
    ...ntp.map((host) => ({ to: atAddress(host), ports: [{ protocol: 'UDP', port: NTP_PORT }] })),
    ...outside.map((target) => ruleFor(deployment, target)),
  ]
  return [...new Map(rules.map((rule) => [JSON.stringify(rule), rule])).values()]
}

export function networkPolicy(deployment: Deployment): object {
  const { labels, ports, host, monitoringNamespace } = deployment
  const open = publicPorts(deployment)
  const fleet = portOf(deployment, 'fleet')
  const monitoring = ports.filter((port) => !open.includes(port) && port !== fleet)
  const arePeersOwn = host.fleet?.peers.every((peer) => isOwnService(deployment, parseAddress(peer)?.host ?? ''))
  const from = arePeersOwn ? [{ podSelector: { matchLabels: labels } }] : undefined
  return {
    podSelector: { matchLabels: labels },
    policyTypes: ['Ingress', 'Egress'],
    ingress: [
      { ports: tcp(open) },
      ...(fleet ? [{ from, ports: tcp([fleet]) }] : []),
      ...(monitoring.length > 0 ? [{ from: [inNamespace(monitoringNamespace)], ports: tcp(monitoring) }] : []),
    ],
    egress: egressOf(deployment),
  }
}
