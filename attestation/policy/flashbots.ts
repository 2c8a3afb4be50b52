// The measurement files of cvm-reverse-proxy, attested-tls-proxy and `attest measure`.

import * as z from 'zod'
import { fromHex, type Hex, sha384, toHex } from '../../base/bytes.js'
import { isRecord } from '../../base/fields.js'
import { hexForm } from '../../base/hex-schema.js'
import { Malformed, parseShape, printable } from '../../base/malformed.js'
import { replay } from '../register.js'
import type { PlatformKind } from '../verified.js'
import type { MeasurementRecord } from './policy.js'

const MAX_RECORDS = 10_000

/** `aws-nitro` is ours. Nothing in a quote tells the TDX types apart. */
const PLATFORMS: ReadonlyMap<string, PlatformKind | undefined> = new Map([
  ...['dcap-tdx', 'gcp-tdx', 'qemu-tdx', 'self-hosted-tdx'].map((type) => [type, 'tdx'] as const),
  ['azure-tdx', 'azure-tdx'],
  ['aws-nitro', 'nitro'],
  ['none', undefined],
  ['dummy', undefined],
])
const TDX_BY_NUMBER = ['mrtd', 'rtmr0', 'rtmr1', 'rtmr2', 'rtmr3']
const TDX_BY_NAME = [...TDX_BY_NUMBER, 'mrconfigid', 'mrowner', 'mrownerconfig']

export function pastedHexOf(bytes: number): z.ZodType<Hex> {
  return z
    .string()
    .trim()
    .toLowerCase()
    .pipe(hexForm('optional', bytes, `expected ${bytes} bytes in hex`))
}

const table = z.record(z.string(), z.unknown())
const digest = pastedHexOf(48).transform(fromHex)
const imageHashes = z.object({
  uki_authenticode: digest,
  kernel_authenticode: digest,
  cmdline_hash: digest,
  initrd_hash: digest,
  gpt_disk_guid_hash: digest,
})
const recordShape = z.object({
  measurement_id: z.string().nullish(),
  attestation_type: z.string(),
  measurements: table.nullish(),
  dcap_image_hashes: imageHashes.nullish(),
})
const toolOutput = z.discriminatedUnion(
  'kind',
  [
    z.object({ kind: z.literal('portable'), azure: table.nullish(), dcap: imageHashes }),
    z.looseObject({ kind: z.literal('azure') }),
  ],
  'expected "portable" or "azure"; the kind "dcap" leaves the firmware free',
)

/** Runs a parser, and says in its complaint where it was. */
function within<T>(place: string, parse: () => T): T {
  try {
    return parse()
  } catch (error) {
    throw error instanceof Malformed ? new Malformed(`${printable(place)}: ${error.message}`) : error
  }
}

export function readMeasurements(file: unknown): MeasurementRecord[] {
  const entries = Array.isArray(file)
    ? file
    : isRecord(file) && ('kind' in file || 'attestation_type' in file)
      ? [file]
      : undefined
  const records = entries
    ? entries.flatMap((entry, index) => within(`record ${index + 1}`, () => readEntry(entry)))
    : // The oldest form maps each ID to Azure's measurements.
      Object.entries(parseShape(table, file)).map(([id, values]) =>
        within(`"${id}"`, () => recordOf(id, 'azure-tdx', parseShape(table, values))),
      )
  if (records.length === 0) throw new Malformed('it has no record, so it would accept nothing')
  if (records.length > MAX_RECORDS) throw new Malformed(`it has more than the limit of ${MAX_RECORDS} records`)
  return records
}

function readEntry(entry: unknown): MeasurementRecord[] {
  if (isRecord(entry) && 'kind' in entry) {
    const { kind, ...rest } = parseShape(toolOutput, entry)
    if (kind === 'azure') return [recordOf(kind, 'azure-tdx', rest)]
    const { azure, dcap } = rest as { azure?: Record<string, unknown> | null; dcap: z.output<typeof imageHashes> }
    return [...(azure ? [recordOf(kind, 'azure-tdx', azure)] : []), imageRecord(kind, dcap)]
  }
  const {
    measurement_id,
    attestation_type: type,
    measurements,
    dcap_image_hashes: hashes,
  } = parseShape(recordShape, entry)
  const id = measurement_id ?? undefined
  if (!PLATFORMS.has(type)) {
    throw new Malformed(`the attestation type "${printable(type)}" is none of ${[...PLATFORMS.keys()].join(', ')}`)
  }
  if (!hashes) return [recordOf(id, PLATFORMS.get(type), measurements ?? {})]
  if (measurements || type !== 'gcp-tdx')
    throw new Malformed('dcap_image_hashes is for gcp-tdx, in place of measurements')
  return [imageRecord(id, hashes)]
}

function recordOf(
  id: string | undefined,
  platform: PlatformKind | undefined,
  values: Record<string, unknown>,
): MeasurementRecord {
  const registers: Record<string, Hex[]> = {}
  for (const [key, value] of platform ? Object.entries(values) : []) {
    within(`register "${key}"`, () => {
      const name = registerName(key, platform)
      if (name in registers) throw new Malformed(`${name} is given twice`)
      registers[name] = readValues(value, name.startsWith('pcr') && platform === 'azure-tdx' ? 32 : 48)
    })
  }
  return { id, platform, registers, needsFirmware: false }
}

function registerName(key: string, platform: PlatformKind | undefined): string {
  const name = key.toLowerCase()
  const index = Number(/^(?:pcr)?(\d{1,2})$/.exec(name)?.[1])
  if (platform !== 'nitro' && TDX_BY_NAME.includes(name)) return name
  if (platform !== 'tdx' && index < (platform === 'nitro' ? 32 : 24)) return `pcr${index}`
  const numbered = platform === 'tdx' && !name.startsWith('pcr') && TDX_BY_NUMBER[index]
  if (numbered) return numbered
  throw new Malformed(`${platform} has no such register`)
}

/** `warnOnly` is read and has no effect, as in Flashbots' own check of these files. */
function readValues(value: unknown, bytes: number): Hex[] {
  const hex = pastedHexOf(bytes)
  if (typeof value === 'string') return [parseShape(hex, value)]
  const shape = z.object({ expected: hex.nullish(), expected_any: z.array(hex).min(1).nullish() })
  const { expected, expected_any: several } = parseShape(shape, value)
  if (expected && !several) return [expected]
  if (several && !expected) return several
  throw new Malformed('it needs exactly one of expected and expected_any')
}

/** What GCP's firmware measures when it boots a UKI from a GPT disk. */
function imageRecord(id: string | undefined, hashes: z.output<typeof imageHashes>): MeasurementRecord {
  const rtmr1 = replay([
    sha384('Calling EFI Application from Boot Option'),
    sha384(Buffer.alloc(4)),
    hashes.gpt_disk_guid_hash,
    hashes.uki_authenticode,
    hashes.kernel_authenticode,
    sha384('Exit Boot Services Invocation'),
    sha384('Exit Boot Services Returned with Success'),
  ])
  const rtmr2 = replay([hashes.cmdline_hash, hashes.initrd_hash])
  return { id, platform: 'tdx', registers: { rtmr1: [toHex(rtmr1)], rtmr2: [toHex(rtmr2)] }, needsFirmware: true }
}
