import { SYSCALL, type SyscallName } from './syscall-numbers.js'
import { type Kernel, words } from './syscalls.js'

/** A test on one 32-bit half of an argument. The kernel ignores the high half of an `int`. */
type Test = { readonly argument: number; readonly high?: boolean; readonly mask?: number; readonly equals: number }
/** The call is allowed if all tests of any one alternative hold. */
type Alternatives = readonly (readonly Test[])[]
type Instruction = readonly [code: number, whenTrue: number, whenFalse: number, value: number]

// biome-ignore format: a row a subject reads better than a line a name
const ALWAYS_ALLOWED: Readonly<Record<string, readonly SyscallName[]>> = {
  descriptors: ['read', 'write', 'readv', 'writev', 'pread64', 'preadv', 'lseek', 'close', 'dup', 'dup2', 'dup3', 'pipe', 'pipe2', 'eventfd2'],
  waiting: ['poll', 'ppoll', 'epoll_create1', 'epoll_ctl', 'epoll_wait', 'epoll_pwait', 'epoll_pwait2', 'futex', 'sched_yield', 'restart_syscall'],
  files: ['stat', 'fstat', 'lstat', 'newfstatat', 'statx', 'access', 'faccessat', 'faccessat2', 'readlink', 'readlinkat', 'getdents64', 'getcwd'],
  // There is nothing to flush, but koffi tries its output at exit and hangs if that is denied.
  flushing: ['fsync', 'fdatasync'],
  // No socket, connect, bind or listen. No sendto or sendmsg either: with TCP Fast Open those connect too.
  sockets: ['recvfrom', 'recvmsg', 'shutdown', 'getsockname', 'getpeername', 'getsockopt'],
  memory: ['mprotect', 'munmap', 'mremap', 'madvise', 'brk', 'membarrier', 'pkey_mprotect', 'pkey_alloc', 'pkey_free'],
  signals: ['rt_sigaction', 'rt_sigprocmask', 'rt_sigreturn', 'sigaltstack'],
  threads: ['arch_prctl', 'set_tid_address', 'set_robust_list', 'rseq', 'gettid', 'exit', 'exit_group'],
  time: ['time', 'gettimeofday', 'clock_gettime', 'clock_getres', 'clock_nanosleep', 'nanosleep'],
  identity: ['getpid', 'getppid', 'getuid', 'geteuid', 'getresuid', 'getgid', 'getegid', 'getresgid', 'capget'],
  machine: ['uname', 'sysinfo', 'getcpu', 'getrandom', 'getrlimit', 'getrusage'],
  scheduling: ['sched_getaffinity', 'sched_getparam', 'sched_getscheduler', 'sched_get_priority_max', 'sched_get_priority_min'],
}

/** These keep their arguments in memory, where a filter cannot look. ENOSYS makes libc and libuv use the older call. */
const ABSENT: readonly SyscallName[] = ['clone3', 'openat2', 'io_uring_setup']

const O_WRITING = 0o1 | 0o2 | 0o100 | 0o1000 // O_WRONLY, O_RDWR, O_CREAT, O_TRUNC
const MAP_SHARED = 1
const CLONE_THREAD = 0x10000
const SOL_SOCKET = 1
const IPPROTO_TCP = 6

function conditionalRules(pid: number, password: Buffer): Partial<Record<SyscallName, Alternatives>> {
  const oneOf = (argument: number, values: number[], ...others: Test[]): Alternatives =>
    values.map((equals) => [...others, { argument, equals }])
  const passwordTests = [0, 1, 2, 3, 4, 5].map((half) => ({
    argument: 3 + (half >> 1),
    high: half % 2 === 1,
    equals: password.readUInt32LE(half * 4),
  }))
  return {
    open: [[{ argument: 1, mask: O_WRITING, equals: 0 }]],
    openat: [[{ argument: 2, mask: O_WRITING, equals: 0 }]],
    // Shared pages can be unmapped and yet kept, which would hide them from the host's memory watch.
    mmap: [[{ argument: 3, mask: MAP_SHARED, equals: 0 }]],
    clone: [[{ argument: 0, mask: CLONE_THREAD, equals: CLONE_THREAD }]],
    kill: oneOf(0, [pid]),
    tgkill: oneOf(0, [pid]),
    prlimit64: oneOf(0, [0]),
    // TCGETS, FIONREAD, FIONBIO, FIOCLEX
    ioctl: oneOf(1, [0x5401, 0x541b, 0x5421, 0x5451]),
    // F_DUPFD, F_GETFD, F_SETFD, F_GETFL, F_SETFL, F_DUPFD_CLOEXEC. F_SETOWN could aim SIGIO at another process.
    fcntl: oneOf(1, [0, 1, 2, 3, 4, 1030]),
    // PR_SET_NAME, PR_GET_NAME, PR_SET_VMA. PR_SET_PDEATHSIG would let a module outlive the host.
    prctl: oneOf(0, [15, 16, 0x53564d41]),
    setsockopt: [
      // SO_KEEPALIVE, SO_LINGER; TCP_NODELAY, TCP_KEEPIDLE, TCP_KEEPINTVL, TCP_KEEPCNT
      ...oneOf(2, [9, 13], { argument: 1, equals: SOL_SOCKET }),
      ...oneOf(2, [1, 4, 5, 6], { argument: 1, equals: IPPROTO_TCP }),
    ],
    execve: [passwordTests],
  }
}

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
 * Limits this thread, and whatever it executes, to the calls above.
 *
 * The launcher still has to exec Node once. So `execve` is allowed only when its three unused argument registers hold
 * `password`, 24 random bytes. The exec wipes them and a filter cannot be read back, so the module starts with the
 * final filter already in force on every thread.
 */
export function installSeccomp(kernel: Kernel, password: Buffer): void {
  const allowed = Object.values(ALWAYS_ALLOWED).flat()
  const program: Instruction[] = [
    [BPF.load, 0, 0, DATA.architecture],
    [BPF.ifEqual, 1, 0, AUDIT_ARCH_X86_64],
    KILL,
    [BPF.load, 0, 0, DATA.number],
    [BPF.ifAtLeast, 0, 1, X32_CALLS],
    KILL,
    ...allowed.flatMap((name) => whenCalled(name, [ALLOW])),
    ...ABSENT.flatMap((name) => whenCalled(name, [ENOSYS])),
    ...Object.entries(conditionalRules(process.pid, password)).flatMap(([name, alternatives]) =>
      whenCalled(name as SyscallName, [...alternatives.flatMap(allowIfAll), EPERM]),
    ),
    EPERM,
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
