// What PID 1 does to the machine itself.
import { closeSync, existsSync, mkdirSync, openSync, writeFileSync } from 'node:fs'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { type Kernel, words } from '../../runtime/sandbox/syscalls.js'
import { PATHS } from './description.js'

const MS = { noSuid: 2, noDev: 4, noExec: 8 } as const
const KERNEL_FILES = MS.noSuid | MS.noDev | MS.noExec
const MOUNTS = [
  ['proc', '/proc', KERNEL_FILES],
  ['sysfs', '/sys', KERNEL_FILES],
  ['devtmpfs', '/dev', MS.noSuid | MS.noExec],
  ['cgroup2', '/sys/fs/cgroup', KERNEL_FILES],
  // The host runs the measured code from here.
  ['tmpfs', '/tmp', MS.noSuid | MS.noDev],
] as const
/** Their folders exist only where the kernel, or a driver, has them. */
const LATER_MOUNTS = [
  ['securityfs', '/sys/kernel/security', KERNEL_FILES],
  ['configfs', '/sys/kernel/config', KERNEL_FILES],
] as const

/** The machine's owner types on the console, and no more code enters the kernel. */
const LOCKS = {
  sysrq: 0,
  modules_disabled: 1,
  kexec_load_disabled: 1,
  io_uring_disabled: 2,
  unprivileged_bpf_disabled: 1,
}
const RLIMIT_NOFILE = 7
const OPEN_FILES = 2 ** 20
const REBOOT = { magic: [0xfee1dead, 672274793], powerOff: 0x4321fedc, restart: 0x01234567 } as const

export function mountBasics(kernel: Kernel): void {
  for (const [type, folder, flags] of MOUNTS) {
    mkdirSync(folder, { recursive: true })
    kernel.call('mount', type, folder, type, flags, 0)
  }
  kernel.call('setrlimit', RLIMIT_NOFILE, words(OPEN_FILES, OPEN_FILES))
}

export function loadDrivers(kernel: Kernel, names: readonly string[]): void {
  for (const name of names) {
    const descriptor = openSync(`${PATHS.drivers}/${name}`, 'r')
    try {
      kernel.call('finit_module', descriptor, '', 0)
    } catch (error) {
      // A driver whose device is absent says so, and then those that build on it lack its symbols.
      if (['ENODEV', 'ENOENT', 'ENOTSUP'].includes(codeOf(error) ?? '')) continue
      throw new CodedError(
        'DRIVER_FAILED',
        `The driver ${name} did not load: ${messageOf(error)}. It must be this kernel's own.`,
      )
    } finally {
      closeSync(descriptor)
    }
  }
  for (const [type, folder, flags] of LATER_MOUNTS)
    if (existsSync(folder)) kernel.call('mount', type, folder, type, flags, 0)
  for (const [name, value] of Object.entries(LOCKS)) {
    if (existsSync(`/proc/sys/kernel/${name}`)) writeFileSync(`/proc/sys/kernel/${name}`, String(value))
  }
}

/** A Nitro enclave cannot power off, and would hang. A restart ends it. */
export function powerOff(kernel: Kernel, byRestart: boolean): void {
  kernel.call('sync')
  kernel.call('reboot', ...REBOOT.magic, byRestart ? REBOOT.restart : REBOOT.powerOff)
}
