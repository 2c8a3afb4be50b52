// QEMU's command line for an image.
import { existsSync, readFileSync } from 'node:fs'
import { CodedError } from '../../base/coded-error.js'
import { type Description, usesParent } from '../init/description.js'
import type { BootPath } from '../measure/boot-events.js'

export type Accelerator = 'tdx' | 'emulated'

export const NETWORK_ID = 'net'
const DHCP_ADDRESS = '10.0.2.15'
/** The host's quote generation service, at the port that Intel's packages give it. */
const QUOTE_SERVICE = { type: 'vsock', cid: '2', port: '4050' } as const
const FIRMWARE = {
  tdx: ['/usr/share/ovmf/OVMF.inteltdx.fd', '/usr/share/edk2/ovmf/OVMF.inteltdx.fd', '/usr/share/ovmf/OVMF.fd'],
  emulated: ['/usr/share/ovmf/OVMF.fd', '/usr/share/edk2/x64/OVMF.4m.fd', '/usr/share/edk2/ovmf/OVMF.stateless.fd'],
} as const

export type Machine = {
  readonly description: Description
  readonly accelerator: Accelerator
  readonly memoryBytes: number
  readonly cpus: number
  readonly isolated: boolean
  readonly start:
    | { readonly boot: BootPath; readonly firmware: string; readonly file: string }
    | { readonly kernel: string; readonly initrd: string; readonly commandLine: string }
  readonly storeDisk: string | undefined
  readonly tpmSocket: string | undefined
  readonly guestCid: number
}

export function hasTdx(): boolean {
  const parameter = '/sys/module/kvm_intel/parameters/tdx'
  return existsSync(parameter) && readFileSync(parameter, 'latin1').trim() === 'Y'
}

export function findFirmware(accelerator: Accelerator): string {
  const file = FIRMWARE[accelerator].find((each) => existsSync(each))
  if (file) return file
  throw new CodedError(
    'FIRMWARE_ABSENT',
    'No UEFI firmware was found. Install the package ovmf, or name an OVMF.fd with --firmware.',
  )
}

export function guestAddress({ settings }: Description): string {
  return settings.network?.address.split('/')[0] ?? DHCP_ADDRESS
}

/** QEMU splits options at commas. */
const quoted = (path: string): string => path.replaceAll(',', ',,')

function networkOptions({ description: { settings }, isolated }: Machine): string {
  const options = ['user', `id=${NETWORK_ID}`, 'ipv6=off', `restrict=${isolated ? 'on' : 'off'}`]
  const { network } = settings
  if (network) {
    // QEMU plays the image's gateway, on a network wide enough for its own addresses too.
    const [address, prefix] = network.address.split('/')
    options.push(`net=${network.gateway ?? address}/${Math.min(24, Math.max(8, Number(prefix)))}`)
    if (network.gateway) options.push(`host=${network.gateway}`)
  }
  return options.join(',')
}

function processor({ accelerator, description, guestCid }: Machine): string[] {
  if (accelerator === 'emulated') return ['-machine', 'q35', '-accel', 'tcg', '-cpu', 'max']
  const guest = { 'qom-type': 'tdx-guest', id: 'tdx', 'quote-generation-socket': QUOTE_SERVICE }
  return [
    ...['-object', JSON.stringify(guest), '-machine', 'q35,kernel-irqchip=split,confidential-guest-support=tdx'],
    ...['-accel', 'kvm', '-cpu', 'host'],
    ...(usesParent(description) ? ['-device', `vhost-vsock-pci,guest-cid=${guestCid}`] : []),
  ]
}

function disk(id: string, file: string, options: string, deviceOptions = ''): string[] {
  return [
    '-drive',
    `id=${id},if=none,format=raw,file=${quoted(file)}${options}`,
    '-device',
    `virtio-blk-pci,drive=${id}${deviceOptions}`,
  ]
}

function start({ start: from }: Machine): string[] {
  if ('kernel' in from) return ['-kernel', from.kernel, '-initrd', from.initrd, '-append', from.commandLine]
  return [
    '-bios',
    from.firmware,
    ...(from.boot === 'disk' ? disk('boot', from.file, ',readonly=on', ',bootindex=0') : ['-kernel', from.file]),
  ]
}

/** Each of `forwards` is `host:port-guest:port`. */
export function qemuArguments(machine: Machine, forwards: readonly string[] = []): string[] {
  const { memoryBytes, cpus, storeDisk, tpmSocket } = machine
  return [
    ...processor(machine),
    ...['-m', `${Math.ceil(memoryBytes / 2 ** 20)}M`, '-smp', String(cpus)],
    ...['-nodefaults', '-display', 'none', '-serial', 'stdio', '-no-reboot'],
    ...start(machine),
    ...['-netdev', [networkOptions(machine), ...forwards.map((each) => `hostfwd=tcp:${each}`)].join(',')],
    ...['-device', `virtio-net-pci,netdev=${NETWORK_ID},romfile=`],
    ...(storeDisk ? disk('store', storeDisk, '') : []),
    ...(tpmSocket
      ? [
          '-chardev',
          `socket,id=tpm,path=${quoted(tpmSocket)}`,
          '-tpmdev',
          'emulator,id=tpm,chardev=tpm',
          '-device',
          'tpm-tis,tpmdev=tpm',
        ]
      : []),
  ]
}

export const monitorArguments = (socket: string): string[] => ['-qmp', `unix:${quoted(socket)},server=on,wait=off`]
