// The part of a TDX measurement that comes from the machine, and not from the image.

import type { LogEvent } from '../../attestation/event-logs/events.js'
import { REGISTER_BYTES, replay } from '../../attestation/register.js'
import { type Hex, parseHex, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { parsing } from '../build/read-image.js'
import type { BootPath } from './boot-events.js'
import { layoutOf, mrtdOf, readFirmware } from './firmware.js'
import { rtmr0Events } from './rtmr0.js'

type Values = string | readonly string[] | undefined

export type TdxMachine = {
  /** One value, or several that are each accepted. */
  readonly mrtd?: Values
  readonly rtmr0?: Values
  /** The firmware's content, from which MRTD is computed. */
  readonly firmware?: Uint8Array | undefined
  /** QEMU's major version, 10 unless given. MRTD is different before 9. */
  readonly qemuVersion?: number | undefined
  /** With `firmware` and `memoryBytes`, gives RTMR0 of a direct boot: the digests of QEMU's ACPI loader, RSDP and tables. */
  readonly acpi?: readonly string[] | undefined
  readonly memoryBytes?: number | undefined
  /** The guest's processor features. Unless given, GCP's for a disk and QEMU's for a direct boot. */
  readonly xfam?: string | undefined
  /** Unless given, SEPT_VE_DISABLE alone. */
  readonly tdattributes?: string | undefined
  /** Zero unless given. */
  readonly mrconfigid?: string | undefined
}

export const MACHINE_KEYS = [
  'mrtd',
  'rtmr0',
  'firmware',
  'qemuVersion',
  'acpi',
  'memoryBytes',
  'xfam',
  'tdattributes',
  'mrconfigid',
] as const
export const TD_ATTRIBUTES = '0x0000001000000000'
const XFAM = { disk: '0xe700060000000000', direct: '0xe702060000000000' } as const

export type Registers = Record<string, Hex | readonly Hex[]>

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

function readValues(name: string, values: Values, size: number): Buffer[] {
  return [values ?? []].flat().map((text) => {
    const bytes = typeof text === 'string' ? parseHex(text.trim(), size) : undefined
    if (!bytes) throw invalid(`${name} is "${text}"; it must be ${size} bytes in hex.`)
    return bytes
  })
}

export function machineRegisters(
  machine: TdxMachine,
  boot: BootPath,
): { registers: Registers; events: LogEvent[]; gaps: string[] } {
  const { qemuVersion = 10, acpi, memoryBytes } = machine
  const subject = <Result>(parse: () => Result): Result => parsing('The firmware', 'FIRMWARE_INVALID', parse)
  const firmware = machine.firmware && subject(() => readFirmware(Buffer.from(machine.firmware as Uint8Array)))
  if (!(qemuVersion >= 1)) throw invalid("QEMU's version must be a number, such as 9.")
  let events: LogEvent[] = []
  if (acpi || memoryBytes !== undefined) {
    if (!firmware || acpi?.length !== 3 || !memoryBytes || boot !== 'direct') {
      throw invalid('Computing RTMR0 needs --firmware, --memory, the three digests of --acpi, and --boot direct.')
    }
    events = rtmr0Events(
      subject(() => layoutOf(firmware)),
      memoryBytes,
      readValues('An ACPI digest', acpi, REGISTER_BYTES),
    )
  }
  const values = {
    mrtd: [...(firmware ? [mrtdOf(firmware, qemuVersion)] : []), ...readValues('MRTD', machine.mrtd, REGISTER_BYTES)],
    rtmr0: [
      ...(events.length > 0 ? [replay(events.map(({ digest }) => digest))] : []),
      ...readValues('RTMR0', machine.rtmr0, REGISTER_BYTES),
    ],
    mrconfigid: readValues('MRCONFIGID', machine.mrconfigid ?? '00'.repeat(REGISTER_BYTES), REGISTER_BYTES),
    xfam: readValues('XFAM', machine.xfam ?? XFAM[boot], 8),
    tdattributes: readValues('TDATTRIBUTES', machine.tdattributes ?? TD_ATTRIBUTES, 8),
  }
  const registers: Registers = {}
  for (const [name, list] of Object.entries(values)) {
    const [first, ...others] = new Set(list.map(toHex))
    if (first) registers[name] = others.length > 0 ? [first, ...others] : first
  }
  const gaps = [
    ...(registers.mrtd ? [] : ["MRTD, which is the firmware's: pass --firmware or --mrtd"]),
    ...(registers.rtmr0 ? [] : ["RTMR0, which is the machine's: pass --rtmr0, or for QEMU --acpi and --memory"]),
  ]
  return { registers, events, gaps }
}
