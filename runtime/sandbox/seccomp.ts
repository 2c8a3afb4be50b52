import { ABSENT, type Profile, rulesOf, type Test } from './seccomp-rules.js'
import { SYSCALL, type SyscallName } from './syscall-numbers.js'
import { type Kernel, words } from './syscalls.js'

type Instruction = readonly [code: number, whenTrue: number, whenFalse: number, value: number]

const BPF = { load: 0x20, and: 0x54, ifEqual: 0x15, ifAtLeast: 0x35, return: 0x06 } as const
/** Offsets in `struct seccomp_data`. */
const DATA = { number: 0, architecture: 4, arguments: 16 } as const
const AUDIT_ARCH_X86_64 = 0xc000003e
const X32_CALLS = 0x40000000
const KILL: Instruction = [BPF.return, 0, 0, 0x80000000]
const ALLOW: Instruction = [BPF.return, 0, 0, 0x7fff0000]
const EPERM: Instruction = [BPF.return, 0, 0, 0x50001]
const ENOSYS: Instruction = [BPF.return, 0, 0, 0x50026]

function whenCalled(name: SyscallName, body: readonly Instruction[]): Instruction[] {
  return [[BPF.ifEqual, 0, body.length, SYSCALL[name]], ...body]
}

/** Allows the call if every test holds, and otherwise falls through to whatever follows. */
function allowIfAll([test, ...others]: readonly Test[]): Instruction[] {
  if (!test) return [ALLOW]
  const rest = allowIfAll(others)
  return [
    [BPF.load, 0, 0, DATA.arguments + test.argument * 8 + (test.high ? 4 : 0)],
    [BPF.and, 0, 0, test.mask ?? 0xffffffff],
    [BPF.ifEqual, 0, rest.length, test.equals],
    ...rest,
  ]
}

/**
 * Limits this thread, and whatever it executes, to the calls of `profile`.
 *
 * The launcher still has to exec Node once. So for a module `execve` is allowed only when its three unused argument registers hold
 * `password`, 24 random bytes. The exec wipes them and a filter cannot be read back, so the module starts with the
 * final filter already in force on every thread.
 */
export function installSeccomp(kernel: Kernel, profile: Profile, password: Buffer): void {
  const { allowed, conditions } = rulesOf(profile, password)
  const program: Instruction[] = [
    [BPF.load, 0, 0, DATA.architecture],
    [BPF.ifEqual, 1, 0, AUDIT_ARCH_X86_64],
    KILL,
    [BPF.load, 0, 0, DATA.number],
    [BPF.ifAtLeast, 0, 1, X32_CALLS],
    KILL,
    ...allowed.flatMap((name) => whenCalled(name, [ALLOW])),
    ...ABSENT.flatMap((name) => whenCalled(name, [ENOSYS])),
    ...Object.entries(conditions).flatMap(([name, alternatives = []]) =>
      whenCalled(name as SyscallName, [...alternatives.flatMap(allowIfAll), EPERM]),
    ),
    // A program's libc then falls back from a call that is newer than this list.
    profile === 'module' ? EPERM : ENOSYS,
  ]
  const filter = Buffer.alloc(program.length * 8)
  for (const [index, [code, whenTrue, whenFalse, value]] of program.entries()) {
    filter.writeUInt16LE(code, index * 8)
    filter.writeUInt8(whenTrue, index * 8 + 2)
    filter.writeUInt8(whenFalse, index * 8 + 3)
    filter.writeUInt32LE(value, index * 8 + 4)
  }
  const SECCOMP_SET_MODE_FILTER = 1
  kernel.call('seccomp', SECCOMP_SET_MODE_FILTER, 0, words(program.length, kernel.addressOf(filter)))
  // The program holds the password, and wiping it also keeps it alive until the kernel has read it.
  filter.fill(0)
}
