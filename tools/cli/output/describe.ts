import type { Grants, OperatorChosen } from '../../../attestation/module-events.js'
import type { Verified, VerifiedModule } from '../../../attestation/verified.js'
import { isRecord } from '../../../base/fields.js'
import { printable } from '../../../base/malformed.js'
import { checklist } from './checklist.js'

export function row(label: string, value: string): string {
  return `${label.padEnd(13)} ${value}`
}

function describeTarget(target: string | OperatorChosen): string {
  if (typeof target === 'string') return target
  return `operator-chosen (${'secret' in target ? `secret ${target.secret}` : `parameter ${target.parameter}`})`
}

function describeGrants(grants: Grants): string[] {
  const lists = {
    calls: grants.calls,
    connect: grants.connect.map(describeTarget),
    listen: Object.entries(grants.listen).map(
      ([name, { address, tls, clients, internal }]) =>
        `${name} on ${address} (${tls === 'attested' ? 'attested TLS' : 'plain'}${clients ? ', attested clients only' : ''}${internal ? ', inside the enclave only' : ''})`,
    ),
    secrets: grants.secrets,
    parameters: grants.parameters,
    also: (['store', 'logs', 'flashtestation', 'peers'] as const).filter((grant) => grants[grant]),
    program: grants.program
      ? [
          'native',
          ...(grants.scratch ? [`${Math.round(grants.scratch / 2 ** 20)} MiB of scratch`] : []),
          ...(grants.data ? ['a data folder that is not encrypted'] : []),
        ]
      : [],
    memory: [`${Math.round(grants.memory / 2 ** 20)} MiB`],
  }
  // What a module cannot reach matters as much as what it can, so the ways out are shown even when they are empty.
  return Object.entries(lists)
    .filter(([label, list]) => list.length > 0 || ['calls', 'connect', 'listen'].includes(label))
    .map(([label, list]) => row(`  ${label}`, list.join(', ') || 'none'))
}

/** Who else can come to hold the enclave's keys. */
export function describeFleet(manifest: Verified['manifest']): string[] {
  // The enclave wrote these, and may be of any version, so whatever is there is shown.
  const fleet = manifest?.host.fleet
  if (!isRecord(fleet)) return []
  const { share = [], approvals, upgradeFrom = [] } = fleet
  if (approvals === undefined) return []
  const list = (items: unknown): string => printable([items].flat().join(', '))
  return [
    row('Peers get', ['the store key', ...[share].flat().map(list)].join(', ')),
    row('Upgrades', approvals ? `to any workload that ${list(approvals)} of the operators approve` : 'none'),
    ...[upgradeFrom].flat().map((id) => row('Keys from', list(id))),
  ]
}

export function describeModules(modules: readonly VerifiedModule[]): string[] {
  return modules.flatMap(({ name, hash, grants }) => [
    '',
    `Module ${name}`,
    row('  hash', hash),
    ...describeGrants(grants),
  ])
}

/** A Nitro document has 16 PCRs or more and an Azure quote 24, and most are unused. */
function isWorthShowing([name, value]: [string, unknown]): boolean {
  return /^(mrtd|rtmr\d)$/.test(name) || (name.startsWith('pcr') && !/^0x(0+|f+)$/.test(String(value)))
}

export function describeVerified(result: Verified, extra: string[] = []): string[] {
  return [
    'Accepted.',
    ...checklist(result),
    '',
    row('Workload ID', result.workloadId),
    ...Object.entries(result.registers)
      .filter(isWorthShowing)
      .map(([name, value]) => row(name.toUpperCase(), String(value))),
    row('Report data', result.reportData ?? 'none'),
    ...extra,
    ...describeFleet(result.manifest),
    ...describeModules(result.modules ?? []),
  ]
}
