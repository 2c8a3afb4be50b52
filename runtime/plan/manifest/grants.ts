import type { ClientRules, Grants, ListenGrant } from '../../../attestation/module-events.js'
import { sortedSet } from '../../../base/canonical-json.js'
import { findReferences } from '../../provisioning/references.js'
import type { Requested } from '../descriptors/descriptor.js'
import type { ClientsEntry, ListenerEntry, Manifest, ModuleEntry } from './schema.js'

const DEFAULT_MEMORY_BYTES = 256 * 2 ** 20

function listenGrant({ address, tls, hosts, http2, internal, message_layout, clients }: ListenerEntry): ListenGrant {
  return {
    address,
    tls,
    hosts: sortedSet(hosts),
    ...(http2 && { http2 }),
    ...(internal && { internal }),
    ...(message_layout === 2 && { messageLayout: message_layout }),
    ...(clients && { clients: clientRules(clients) }),
  }
}

export function controlGrant({ control }: Manifest): ListenGrant {
  return listenGrant({ ...control, address: control.listen, tls: 'attested', http2: true, internal: false })
}

export function clientRules({ policy, workload_ids, trust_root, pccs, offline }: ClientsEntry): ClientRules {
  return {
    ...(policy !== undefined && { policy }),
    ...(workload_ids && { workloadIds: sortedSet(workload_ids) }),
    ...(trust_root !== undefined && { trustRoot: trust_root }),
    ...(pccs !== undefined && { pccs }),
    ...(offline && { offline }),
  }
}

export function impliedBy({ listen, peers, ...others }: Requested): Partial<Grants> {
  const listeners = Object.entries(listen).map(([name, listener]) => [name, { ...listener, hosts: [] }])
  return { ...others, listen: Object.fromEntries(listeners), ...(peers && { peers }) }
}

/** All that a module may do: what its entry says, what its descriptor implies, and what those refer to. */
export function effectiveGrants(entry: ModuleEntry, implied: Partial<Grants>): Grants {
  const connect = sortedSet([...entry.connect, ...(implied.connect ?? [])])
  const references = [
    ...findReferences(entry.config).map(({ reference }) => reference),
    ...connect.filter((target) => typeof target !== 'string'),
  ]
  const own = Object.fromEntries(Object.entries(entry.listen).map(([name, listener]) => [name, listenGrant(listener)]))
  const listeners = Object.entries({ ...implied.listen, ...own }).sort(([a], [b]) => (a < b ? -1 : 1))
  return {
    ...implied,
    calls: sortedSet([...entry.calls, ...(implied.calls ?? [])]),
    connect,
    listen: Object.fromEntries(listeners.map(([name, grant]) => [name, { ...grant, hosts: sortedSet(grant.hosts) }])),
    secrets: sortedSet([
      ...entry.secrets,
      ...(implied.secrets ?? []),
      ...references.flatMap((reference) => ('secret' in reference ? reference.secret : [])),
    ]),
    parameters: sortedSet(references.flatMap((reference) => ('parameter' in reference ? reference.parameter : []))),
    store: entry.store ?? implied.store ?? false,
    logs: entry.logs ?? implied.logs ?? true,
    flashtestation: entry.flashtestation ?? implied.flashtestation ?? false,
    ...((entry.peers || implied.peers) && { peers: true }),
    memory: entry.memory ?? implied.memory ?? DEFAULT_MEMORY_BYTES,
  }
}
