import type { Established } from '../../../attestation/verified.js'

const HARDWARE = { tdx: 'Intel TDX', nitro: 'AWS Nitro', 'azure-tdx': 'Azure TDX' } as const
const LOGS = { redoubt: 'module log', ccel: 'CCEL', tpm: 'TPM log', dstack: 'dstack log' } as const

type Item = readonly [isProved: boolean, text: string]

function origin({ platform, simulated, azure }: Established): Item[] {
  if (!platform) return []
  const name = HARDWARE[platform]
  if (simulated) {
    return [
      [true, `The evidence is in ${name}'s format, and signed under the root that you gave.`],
      [false, 'That any hardware protects it: it is simulated.'],
    ]
  }
  const key: Item[] = azure
    ? [[azure.akCertified, `${azure.akCertified ? '' : 'That '}Microsoft certified the key that signed the PCRs.`]]
    : []
  return [[true, `The evidence comes from genuine ${name} hardware.`], ...key]
}

function machine({ tcbStatus, advisoryIds = [], debug }: Established): Item[] {
  const advisories = advisoryIds.length > 0 ? ` (${advisoryIds.join(', ')})` : ''
  const items: Item[] = []
  if (tcbStatus === 'UpToDate') items.push([true, `The machine is up to date${advisories}.`])
  else if (tcbStatus) items.push([false, `That the machine is up to date: it is ${tcbStatus}${advisories}.`])
  if (debug !== undefined)
    items.push(debug ? [false, 'That its memory is private: it is a debug enclave.'] : [true, 'Debug mode is off.'])
  return items
}

/** A paravisor leaves the RTMRs alone, so such a quote does not describe the guest. */
function guest({ platform, registers }: Established): Item[] {
  const boot = Object.entries(registers ?? {}).filter(([name]) => /^rtmr[012]$/.test(name))
  if (platform !== 'tdx' || boot.length === 0 || !boot.every(([, value]) => /^0x0+$/.test(String(value)))) return []
  return [[false, 'Anything about the guest: RTMR0 to RTMR2 are zero, as on Azure. Pass the whole Azure document.']]
}

function freshness({ fresh, issuedAt }: Established): Item[] {
  if (fresh === undefined) return []
  if (fresh) return [[true, 'It is fresh: it answers your own nonce or connection.']]
  return [
    [
      false,
      `That it is fresh: ${issuedAt ? `it was made at ${issuedAt}` : 'it could be of any age'}. Pass --nonce, or use attest.`,
    ],
  ]
}

function software({ pinned, measurementId, replayed = [], modules, modulesProven, runtime }: Established): Item[] {
  const items: Item[] = replayed.map(({ format, registers }) => [
    true,
    `The ${LOGS[format]} matches ${registers.join(', ')}.`,
  ])
  if (pinned) items.push([true, `It runs the software that you pinned${measurementId ? `: ${measurementId}` : ''}.`])
  if (pinned === false) items.push([false, 'Which software runs. Nothing is pinned: pass --workload-id or --policy.'])
  if (modules && pinned !== undefined) {
    items.push(
      modulesProven
        ? [true, 'It runs the modules below, with these grants.']
        : [false, 'Its modules. The module list is unproven until the workload ID or the boot registers are pinned.'],
    )
  }
  if (runtime?.sandbox === false) items.push([false, 'That the grants are enforced: it runs without a sandbox.'])
  return items
}

/** What a result, or a refusal as far as it got, does and does not prove. */
export function checklist(facts: Established): string[] {
  const items = [origin, machine, guest, freshness, software].flatMap((part) => part(facts))
  const section = (title: string, wanted: boolean, mark: string): string[] => {
    const lines = items.filter(([isProved]) => isProved === wanted).map(([, text]) => `  ${mark} ${text}`)
    return lines.length > 0 ? [title, ...lines] : []
  }
  return [...section('Proved', true, '✓'), ...section('Not proved', false, '✗')]
}
