import { MAX_BOOT_LOG_BYTES } from '../../../attestation/event-logs/tcg.js'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { findImage } from '../../../image/build/folder.js'
import { type MeasureOptions, measureImage } from '../../../image/measure/measure.js'
import type { TdxMachine } from '../../../image/measure/tdx-machine.js'
import { readMemoryFlag } from '../flags/flag-values.js'
import { readJsonObject } from '../flags/json-file.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

const MAX_FIRMWARE_BYTES = 64 * 2 ** 20
const MACHINE_VALUES = ['mrtd', 'rtmr0', 'mrconfigid', 'xfam', 'tdattributes'] as const

type Flags = OutputFlags &
  Pick<MeasureOptions, (typeof MACHINE_VALUES)[number] | 'boot' | 'target' | 'commit' | 'out'> &
  Partial<Record<'machine' | 'firmware' | 'qemuVersion' | 'acpi' | 'memory' | 'eventLog', string>> & {
    readonly source?: string[]
  }

/** A flag wins over the file. What the file says of another image is passed over. */
async function readMachine(flags: Flags): Promise<TdxMachine> {
  const file = flags.machine === undefined ? {} : await readJsonObject(flags.machine, 'machine file')
  const given = new Map(Object.entries(file).map(([key, value]) => [key.toLowerCase(), value]))
  const unknown = [...given.keys()].find(
    (key) => !MACHINE_VALUES.some((name) => name === key) && !/^(rtmr[1-3]|mrowner(config)?)$/.test(key),
  )
  if (unknown !== undefined) {
    throw new CodedError(
      'FILE_INVALID',
      `${flags.machine} has the unknown key "${unknown}". It may give ${MACHINE_VALUES.join(', ')}.`,
    )
  }
  return Object.fromEntries(MACHINE_VALUES.map((name) => [name, flags[name] ?? given.get(name)]))
}

export async function imageMeasure(path: string, flags: Flags): Promise<void> {
  const { boot, target, commit, source, firmware, qemuVersion, eventLog } = flags
  const result = await measureImage(path, {
    ...(await readMachine(flags)),
    boot,
    target,
    commit,
    sources: source,
    firmware: firmware === undefined ? undefined : await readUserFile(firmware, 'firmware', MAX_FIRMWARE_BYTES),
    qemuVersion: qemuVersion === undefined ? undefined : Number.parseInt(qemuVersion, 10),
    acpi: flags.acpi?.split(','),
    memoryBytes: readMemoryFlag(flags.memory),
    eventLog: eventLog === undefined ? undefined : await readUserFile(eventLog, 'event log', MAX_BOOT_LOG_BYTES),
    out: flags.out ?? ((await findImage(path)) === path ? undefined : path),
  })
  const { platform, simulated, workloadIds, registers, missing, checked, files } = result
  print({ ok: true, ...result }, flags, () => [
    row('Platform', simulated ? `${platform} (SIMULATED: no hardware protects it)` : platform),
    ...Object.entries(registers).flatMap(([name, values]) =>
      [values].flat().map((value) => row(name.toUpperCase(), value)),
    ),
    ...workloadIds.map((id) => row('Workload ID', id)),
    ...missing.map((gap) => row('Not known', gap)),
    ...(checked.length > 0 ? [row('Event log', `as predicted in ${checked.join(', ').toUpperCase()}`)] : []),
    ...(result.policy ? [] : ['No policy was written, as it needs MRTD. Files of an earlier run are as they were.']),
    ...files.map((file) => row('Wrote', file.path)),
  ])
}
