// From an image and options to a virtual machine, with the files that it needs.
import { existsSync } from 'node:fs'
import { mkdir, open, writeFile } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import type { Workload } from '../../attestation/module-events.js'
import { CodedError } from '../../base/coded-error.js'
import { roundUp } from '../../base/struct.js'
import { unusableState } from '../../runtime/host/state-folder.js'
import { type Image, readImage } from '../build/read-image.js'
import { partsOf } from '../formats/eif.js'
import { needsDisk } from '../init/description.js'
import { BOOT_PATHS, type BootPath } from '../measure/boot-events.js'
import { type Accelerator, findFirmware, hasTdx, type Machine } from './arguments.js'

const GIB = 2 ** 30

export type MachineOptions = {
  /** For the store's disk, the simulator's root and the firmware's log. `state` in the image's folder unless given. */
  readonly state?: string | undefined
  /** `tdx` for a TDX image on a machine that has it, and otherwise `emulated`. */
  readonly accelerator?: Accelerator | undefined
  /** `disk` unless given. */
  readonly boot?: BootPath | undefined
  readonly firmware?: string | undefined
  /** 1 GiB more than the modules' limits, unless given. */
  readonly memoryBytes?: number | undefined
  readonly cpus?: number | undefined
  /** The guest reaches nothing, and only forwarded ports reach it. */
  readonly isolated?: boolean | undefined
  /** Attaches swtpm, so that the firmware keeps a log. */
  readonly tpm?: boolean | undefined
  /** On TDX with a parent, the guest's vsock context. 3 unless given. */
  readonly guestCid?: number | undefined
}

export type Prepared = { readonly machine: Machine; readonly workload: Workload; readonly state: string }

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

export const grantedMemoryBytes = ({ modules }: Workload): number =>
  modules.reduce((sum, { grants }) => sum + grants.memory, 0)
export const defaultMemoryBytes = (workload: Workload): number => GIB + grantedMemoryBytes(workload)

/** In whole gibibytes. A store's file grows to twice its quota, and is then copied. */
export function storeDiskBytes({ modules, manifest }: Workload): number {
  return roundUp(3 * modules.filter(({ grants }) => grants.store).length * Number(manifest.host.storeQuota) + 1, GIB)
}

/** `sockets` is a private folder with a short path. */
export async function prepareMachine(path: string, options: MachineOptions, sockets: string): Promise<Prepared> {
  const image = await readImage(path)
  if (!image.own)
    throw new CodedError(
      'IMAGE_INVALID',
      `${image.file} was not built by Redoubt, so it can be measured but not booted.`,
    )
  const { description, workload } = image.own
  const canUseTdx = description.target === 'tdx' && !description.simulator
  const { accelerator = canUseTdx && hasTdx() ? 'tdx' : 'emulated', cpus = 2, isolated = false, guestCid = 3 } = options
  if (accelerator !== 'emulated' && !(accelerator === 'tdx' && canUseTdx)) {
    throw invalid(
      `The accelerator is "${accelerator}"; it must be emulated, or tdx for a TDX image without the simulator.`,
    )
  }
  if (options.tpm && accelerator === 'tdx') {
    throw invalid('With a TPM beside TDX, Linux measures its command line and initrd there, and not into RTMR2.')
  }
  if (!Number.isInteger(cpus) || cpus < 1) throw invalid('The number of processors must be a whole number from 1.')
  const state = resolve(options.state ?? join(dirname(image.file), 'state'))
  const storeDisk = needsDisk(description) ? join(state, 'store.img') : undefined
  try {
    await mkdir(state, { recursive: true, mode: 0o700 })
    if (storeDisk && !existsSync(storeDisk)) await makeDisk(storeDisk, storeDiskBytes(workload))
  } catch (error) {
    throw unusableState(state, error)
  }
  const machine: Machine = {
    description,
    accelerator,
    memoryBytes: options.memoryBytes ?? defaultMemoryBytes(workload),
    cpus,
    isolated,
    start: await startOf(image, state, accelerator, options),
    storeDisk,
    tpmSocket: options.tpm ? join(sockets, 'tpm') : undefined,
    guestCid,
  }
  return { machine, workload, state }
}

async function makeDisk(file: string, bytes: number): Promise<void> {
  const handle = await open(file, 'wx', 0o600)
  await handle.truncate(bytes).finally(() => handle.close())
}

async function startOf(
  image: Image,
  state: string,
  accelerator: Accelerator,
  options: MachineOptions,
): Promise<Machine['start']> {
  if ('eif' in image) {
    // As Nitro's hypervisor does.
    const kernel = join(state, 'kernel')
    const initrd = join(state, 'initrd')
    await writeFile(kernel, partsOf(image.eif, 'kernel'))
    await writeFile(initrd, partsOf(image.eif, 'ramdisk'))
    return { kernel, initrd, commandLine: image.commandLine }
  }
  const { boot = 'disk', firmware = findFirmware(accelerator) } = options
  if (!BOOT_PATHS.includes(boot)) throw invalid(`The boot is "${boot}"; it must be ${BOOT_PATHS.join(' or ')}.`)
  const file = resolve(
    boot === 'disk'
      ? image.file.replace(/\.efi$/, image.own?.description.target === 'azure' ? '.vhd' : '.raw')
      : image.file,
  )
  if (boot === 'disk' && (!existsSync(file) || file === resolve(image.file))) {
    throw new CodedError(
      'IMAGE_INVALID',
      `There is no disk beside ${image.file}. Boot the UKI alone with --boot direct.`,
    )
  }
  return { boot, firmware: resolve(firmware), file }
}
