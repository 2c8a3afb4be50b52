// What each target needs of a kernel, and the drivers that follow from it.
import { posix } from 'node:path'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { struct } from '../../../base/struct.js'
import { decodeText } from '../../../base/text.js'
import { carriesParent, type Description, needsDisk, platformOf, usesParent } from '../../init/description.js'
import { type Contents, decompress, only } from './packages.js'

/** Options, each with its module's name if it may be one. */
type Needs = Readonly<Record<string, string | null>>

const builtIn = (names: string): Needs => Object.fromEntries(names.split(' ').map((name) => [name, null]))

const NEEDS = {
  every: builtIn(
    'X86_64 BLK_DEV_INITRD BINFMT_ELF DEVTMPFS PROC_FS PROC_SYSCTL SYSFS TMPFS UNIX INET EPOLL EVENTFD FUTEX SECCOMP_FILTER NET_NS IPC_NS UTS_NS MEMCG',
  ),
  uki: builtIn('EFI_STUB RD_ZSTD'),
  eif: builtIn('RD_GZIP'),
  tdx: { INTEL_TDX_GUEST: null, CONFIGFS_FS: 'configfs', TDX_GUEST_DRIVER: 'tdx_guest' },
  azure: {
    INTEL_TDX_GUEST: null,
    PACKET: null,
    HYPERV: 'hv_vmbus',
    HYPERV_NET: 'hv_netvsc',
    TCG_CRB: 'tpm_crb',
  },
  azureDisk: { HYPERV_STORAGE: 'hv_storvsc', BLK_DEV_SD: 'sd_mod' },
  // Nitro announces its devices on the command line, which only a built-in driver reads.
  nitro: { VIRTIO_MMIO: null, VIRTIO_MMIO_CMDLINE_DEVICES: null, HW_RANDOM: null, NSM: 'nsm' },
  qemu: { VIRTIO_PCI: 'virtio_pci', VIRTIO_NET: 'virtio_net', PACKET: null },
  qemuDisk: { VIRTIO_BLK: 'virtio_blk' },
  vsock: { VIRTIO_VSOCKETS: 'vmw_vsock_virtio_transport' },
  loopback: { VSOCKETS_LOOPBACK: 'vsock_loopback' },
} satisfies Record<string, Needs>

/** Taken where the kernel has them. */
const EXTRAS = {
  powerButton: { ACPI_BUTTON: 'button', INPUT_EVDEV: 'evdev' },
  tdx: { GVE: 'gve', BLK_DEV_NVME: 'nvme', PTP_1588_CLOCK_KVM: 'ptp_kvm' },
  azure: { HYPERV_UTILS: 'hv_utils', PCI_HYPERV: 'pci_hyperv', BLK_DEV_NVME: 'nvme' },
  nitro: { PTP_1588_CLOCK_KVM: 'ptp_kvm' },
} satisfies Record<string, Needs>

/** Documentation/arch/x86/boot.rst */
const SETUP = struct('the boot header', { _: 0x202, magic: 4, _protocol: 8, versionAt: 'u16' })

export type Kernel = {
  readonly bytes: Buffer
  readonly release: string
  /** From Linux 6.16. */
  readonly extendsRtmr3: boolean
  /** By name, each after those that it depends on. */
  readonly drivers: ReadonlyMap<string, Buffer>
}

type Purpose = Pick<Description, 'target' | 'simulator' | 'settings'>

function needsOf(purpose: Purpose): { needed: Needs; wanted: Needs } {
  const { target, simulator } = purpose
  const onQemu = simulator || target === 'tdx'
  const groups = [
    NEEDS.every,
    target === 'nitro' ? NEEDS.eif : NEEDS.uki,
    !simulator && NEEDS[target],
    onQemu && NEEDS.qemu,
    needsDisk(purpose) && (onQemu ? NEEDS.qemuDisk : NEEDS.azureDisk),
    usesParent(purpose) && (carriesParent(purpose) ? NEEDS.loopback : NEEDS.vsock),
  ]
  return { needed: Object.assign({}, ...groups), wanted: { ...EXTRAS.powerButton, ...(!simulator && EXTRAS[target]) } }
}

function unsuitable({ target }: Purpose, release: string, finding: string): CodedError {
  const advice = target === 'nitro' ? 'docs/deploy-nitro.md says how to make one' : 'see docs/images.md'
  return new CodedError(
    'KERNEL_UNSUITABLE',
    `Linux ${release} will not do for ${target}: ${finding}. Pass another with --kernel; ${advice}.`,
  )
}

export async function chooseKernel(contents: Contents, purpose: Purpose): Promise<Kernel> {
  const isKernel = (_: string, bytes: Buffer): boolean =>
    bytes.length > SETUP.size && SETUP.read(bytes).magic.toString() === 'HdrS'
  const bytes = only(contents, 'one x86 kernel (a bzImage)', isKernel)
  const versionAt = SETUP.read(bytes).versionAt + 0x200
  const release = /^[\w.+~-]*/.exec(bytes.toString('latin1', versionAt, versionAt + 64))?.[0] ?? ''
  const isConfiguration = (path: string, file: Buffer): boolean =>
    /^(boot\/config-.*|[^/]*)$/.test(path) && !/\.ko\b/.test(path) && file !== bytes
  const text = decodeText(
    only(contents, "the kernel's configuration (--kernel-config)", isConfiguration),
    "The kernel's configuration",
  )
  const options = new Map([...text.matchAll(/^\s*CONFIG_(\w+)=([ym])\s*$/gm)].map(([, name, value]) => [name, value]))
  const madeFor = /^# Linux\/\S+ (\d+\.\d+\.\d+)/m.exec(text)?.[1]
  // Debian's release names hide the last number, so only the series is compared.
  const series = (version: string): string => version.split('.', 2).join('.')
  if (madeFor && series(madeFor) !== series(release)) {
    throw unsuitable(purpose, release, `the configuration that came with it is that of Linux ${madeFor}`)
  }

  const { needed, wanted } = needsOf(purpose)
  const missing = Object.entries(needed).filter(
    ([name, module]) => !(options.get(name) === 'y' || (module && options.has(name))),
  )
  if (missing.length > 0) {
    throw unsuitable(
      purpose,
      release,
      `it lacks ${missing.map(([name, module]) => `CONFIG_${name}${module ? '' : '=y'}`).join(', ')}`,
    )
  }
  const [major = 0, minor = 0] = release.split('.', 2).map((part) => Number.parseInt(part, 10))
  if (platformOf(purpose) === 'tdx' && (major < 6 || (major === 6 && minor < 9))) {
    throw unsuitable(purpose, release, 'before 6.9, Linux does not measure its command line and initrd into RTMR2')
  }
  if (purpose.target !== 'nitro' && options.has('CMDLINE_BOOL') && /^CONFIG_CMDLINE="[^"]/m.test(text)) {
    throw unsuitable(purpose, release, 'CONFIG_CMDLINE changes the command line after it is measured')
  }

  const files = new Map(
    [...contents].flatMap(([path, file]) => {
      const name = /^(.*)\.ko(\.\w+)?$/.exec(posix.basename(path))?.[1]
      return name ? [[name.replaceAll('-', '_'), file] as const] : []
    }),
  )
  const drivers = new Map<string, Buffer>()
  const add = async (name: string, trail: readonly string[]): Promise<void> => {
    if (drivers.has(name) || trail.includes(name)) return
    const file = files.get(name)
    if (!file)
      throw unsuitable(purpose, release, `${trail.join(' and so ')} needs ${name}.ko; pass it with --kernel-module`)
    const driver = await decompress(file).catch((error: unknown) => {
      throw unsuitable(purpose, release, `${name}.ko cannot be read, as ${messageOf(error)}`)
    })
    const depends = /\0depends=([\w,-]*)\0/.exec(driver.toString('latin1'))?.[1] ?? ''
    for (const other of depends.split(',').filter(Boolean)) await add(other.replaceAll('-', '_'), [...trail, name])
    drivers.set(name, driver)
  }
  for (const [name, module] of Object.entries({ ...needed, ...wanted })) {
    if (module && options.get(name) === 'm' && (name in needed || files.has(module)))
      await add(module, [`CONFIG_${name}=m`])
  }
  return { bytes, release, drivers, extendsRtmr3: options.has('TSM_MEASUREMENTS') }
}
