import type { Hex } from '../../base/bytes.js'
import { printable } from '../../base/malformed.js'
import { PolicyError } from '../errors.js'
import type { PlatformKind } from '../verified.js'
import { type MeasurementRecord, type Policy, pinsBoot } from './policy.js'

type Measured = { readonly platform: PlatformKind; readonly registers: Readonly<Record<string, Hex | undefined>> }

export function pinsAnything({ registers }: MeasurementRecord): boolean {
  return Object.keys(registers).length > 0
}

function nameOf({ id }: MeasurementRecord): string {
  return id === undefined ? 'a record without an ID' : `"${printable(id)}"`
}

/** The record that accepts these registers. Of several, the one that pins the most. */
export function matchRecord(
  { platform, registers }: Measured,
  records: readonly MeasurementRecord[],
  policy: Policy,
): MeasurementRecord {
  const differences = (record: MeasurementRecord): string[] =>
    Object.entries(record.registers)
      .filter(([name, values]) => !values.some((value) => value === registers[name]))
      .map(([name]) => name)
  const candidates = records.filter((record) => record.platform === platform)
  const matching = candidates.filter((record) => differences(record).length === 0)
  const hasFirmware = policy.firmware?.some((mrtd) => mrtd === registers.mrtd) ?? false
  const usable = matching.filter((record) =>
    record.needsFirmware ? hasFirmware : pinsAnything(record) || policy.allowUnpinned,
  )
  const best = usable.find(pinsBoot) ?? usable.find(pinsAnything) ?? usable[0]
  if (best) return best

  const image = matching.find(({ needsFirmware }) => needsFirmware)
  if (image) {
    throw new PolicyError(
      'POLICY_UNPINNED',
      `The image is that of ${nameOf(image)}, but that record leaves the firmware free, and other firmware could fake the image. If MRTD ${registers.mrtd} is Google's, name it with --firmware (firmware).`,
    )
  }
  if (matching.length > 0) {
    throw new PolicyError(
      'POLICY_UNPINNED',
      `The only record that matches has no measurements, so it would accept any software on ${platform}. Add measurements, or accept that with --allow-unpinned (allowUnpinned).`,
    )
  }
  const [nearest] = candidates.toSorted((a, b) => differences(a).length - differences(b).length)
  if (!nearest)
    throw new PolicyError('POLICY_MISMATCH', `The evidence comes from ${platform}, for which the policy has no record.`)
  const [name = '', ...others] = differences(nearest)
  const found = registers[name] ?? 'not in the signed evidence'
  const sharesNothing = others.length + 1 === Object.keys(nearest.registers).length
  const which = sharesNothing && candidates.length > 1 ? 'One of them is' : 'The nearest is'
  throw new PolicyError(
    'POLICY_MISMATCH',
    `None of the policy's ${candidates.length} records for ${platform} matches. ${which} ${nameOf(nearest)}: ${name} is ${found}; expected ${nearest.registers[name]?.join(' or ')}.${others.length > 0 ? ` Also different: ${others.join(', ')}.` : ''} The enclave runs another image: do not trust it, or get a newer policy.`,
  )
}
