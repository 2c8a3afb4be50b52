import type { Grants, OperatorChosen } from '../attestation/module-events.js'
import type { Verified, VerifiedModule } from '../attestation/verified.js'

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
      ([name, { address, tls }]) => `${name} on ${address} (${tls === 'attested' ? 'attested TLS' : 'plain'})`,
    ),
    secrets: grants.secrets,
    parameters: grants.parameters,
    also: (['store', 'logs', 'flashtestation'] as const).filter((grant) => grants[grant]),
    memory: [`${Math.round(grants.memory / 2 ** 20)} MiB`],
  }
  // What a module cannot reach matters as much as what it can, so the ways out are shown even when they are empty.
  return Object.entries(lists)
    .filter(([label, list]) => list.length > 0 || ['calls', 'connect', 'listen'].includes(label))
    .map(([label, list]) => row(`  ${label}`, list.join(', ') || 'none'))
}

export function describeModules(modules: readonly VerifiedModule[]): string[] {
  return modules.flatMap(({ name, hash, grants }) => [
    '',
    `Module ${name}`,
    row('  hash', hash),
    ...describeGrants(grants),
  ])
}

export function describeVerified(result: Verified, extra: string[] = []): string[] {
  const subject = result.simulated
    ? 'a simulated TDX enclave, under the given root. No hardware protects it'
    : 'a genuine Intel TDX enclave'
  const { mrtd, rtmr0, rtmr1, rtmr2, rtmr3 } = result.registers
  const caveats = [
    result.debug && 'This is a debug enclave: its owner can read and change its memory.',
    result.runtime?.sandbox === false && 'Its modules run without a sandbox: nothing enforces their grants.',
    !result.pinned && 'Nothing is pinned, so this says nothing about which software runs. Pass --workload-id.',
    result.modules && !result.modulesProven && 'The module list is unproven: any enclave can invent one.',
  ]
  return [
    `Verified ${subject}.`,
    ...caveats.filter((caveat) => typeof caveat === 'string'),
    '',
    row('Workload ID', `${result.workloadId}${result.pinned ? ' (as pinned)' : ''}`),
    row('TCB status', [result.tcbStatus, ...result.advisoryIds].join(' ')),
    ...Object.entries({ mrtd, rtmr0, rtmr1, rtmr2, rtmr3 }).map(([name, value]) => row(name.toUpperCase(), value)),
    row('Report data', result.reportData),
    ...extra,
    ...describeModules(result.modules ?? []),
  ]
}
