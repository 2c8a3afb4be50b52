import { installSeccomp } from './seccomp.js'
import type { Profile } from './seccomp-rules.js'
import { type Kernel, words } from './syscalls.js'

const PR_SET_PDEATHSIG = 1
const SIGKILL = 9
const F_SETFD = 2
const FD_CLOEXEC = 1
const CLOSE_RANGE_CLOEXEC = 4
const ALL_DESCRIPTORS = 0xffff_ffff
const USUAL_DESCRIPTORS = 1024

/** A change of user clears this, so it comes after. A parent that died before now would never trigger it. */
export function dieWith(kernel: Kernel, parentPid: number): void {
  kernel.call('prctl', PR_SET_PDEATHSIG, SIGKILL)
  if (kernel.call('getppid') !== parentPid) throw new Error('the host has gone')
}

/** Only these outlast the exec. Whatever started the host may have left others open. */
export function inheritOnly(kernel: Kernel, descriptors: readonly number[]): void {
  try {
    kernel.call('close_range', 0, ALL_DESCRIPTORS, CLOSE_RANGE_CLOEXEC)
  } catch {
    // Before Linux 5.11.
    for (let descriptor = 0; descriptor < USUAL_DESCRIPTORS; descriptor++) {
      try {
        kernel.call('fcntl', descriptor, F_SETFD, FD_CLOEXEC)
      } catch {}
    }
  }
  for (const descriptor of descriptors) kernel.call('fcntl', descriptor, F_SETFD, 0)
}

/** Replaces this process with `argv`, under the filter of `profile`. Returns only by throwing. */
export function execute(
  kernel: Kernel,
  profile: Profile,
  argv: readonly string[],
  environment: readonly string[],
): void {
  const password = Buffer.alloc(24)
  if (kernel.call('getrandom', password, password.length, 0) !== password.length)
    throw new Error('getrandom fell short')
  const strings = [argv, environment].map((list) => list.map((text) => Buffer.from(`${text}\0`)))
  const pointers = strings.map((list) => words(...list.map(kernel.addressOf), 0))
  installSeccomp(kernel, profile, password)
  try {
    kernel.call('execve', argv[0] ?? '', ...pointers, ...[0, 8, 16].map((at) => password.readBigInt64LE(at)))
  } finally {
    // Reached only on failure, but it keeps the strings alive through the call.
    strings.length = 0
  }
}
