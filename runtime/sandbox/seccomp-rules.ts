// Which system calls each kind of process may make.
import type { SyscallName } from './syscall-numbers.js'

/** A warden is the runtime's own module that starts a program, and bridges its ports. */
export type Profile = 'module' | 'program' | 'warden'

/** A test on one 32-bit half of an argument. The kernel ignores the high half of an `int`. */
export type Test = {
  readonly argument: number
  readonly high?: boolean
  readonly mask?: number
  readonly equals: number
}
/** The call is allowed if all tests of any one alternative hold. */
type Alternatives = readonly (readonly Test[])[]

type Conditions = Partial<Record<SyscallName, Alternatives>>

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
export const ABSENT: readonly SyscallName[] = ['clone3', 'openat2', 'io_uring_setup']

const O_WRITING = 0o1 | 0o2 | 0o100 | 0o1000 // O_WRONLY, O_RDWR, O_CREAT, O_TRUNC
const MAP_SHARED = 1
const MAP_ANONYMOUS = 0x20
const CLONE_THREAD = 0x10000
const SOL_SOCKET = 1
const IPPROTO_TCP = 6

const oneOf = (argument: number, values: number[], ...others: Test[]): Alternatives =>
  values.map((equals) => [...others, { argument, equals }])

function moduleRules(pid: number, password: Buffer): Conditions {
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

/** A program has a root and a network of its own, so there it may write files and use sockets. */
// biome-ignore format: a row a subject reads better than a line a name
const PROGRAM_ALLOWED: Readonly<Record<string, readonly SyscallName[]>> = {
  descriptors: ['pwrite64', 'pwritev', 'preadv2', 'pwritev2', 'sendfile', 'splice', 'copy_file_range', 'close_range', 'eventfd', 'signalfd4'],
  waiting: ['select', 'pselect6', 'epoll_create', 'pause', 'inotify_init1', 'inotify_add_watch', 'inotify_rm_watch', 'wait4', 'waitid'],
  files: ['open', 'openat', 'creat', 'flock', 'truncate', 'ftruncate', 'fallocate', 'fadvise64', 'readahead', 'sync_file_range', 'statfs', 'fstatfs', 'umask', 'utimensat', 'chmod', 'fchmod', 'fchmodat', 'fchown'],
  folders: ['mkdir', 'mkdirat', 'rmdir', 'rename', 'renameat', 'renameat2', 'unlink', 'unlinkat', 'link', 'linkat', 'symlink', 'symlinkat', 'chdir', 'fchdir', 'getdents'],
  sockets: ['bind', 'listen', 'accept', 'accept4', 'connect', 'sendto', 'sendmsg', 'sendmmsg', 'recvmmsg', 'setsockopt'],
  memory: ['msync', 'mincore', 'mlock', 'munlock'],
  signals: ['rt_sigsuspend', 'rt_sigtimedwait', 'rt_sigpending'],
  time: ['alarm', 'setitimer', 'getitimer', 'times', 'timer_create', 'timer_settime', 'timer_gettime', 'timer_delete', 'timerfd_create', 'timerfd_settime', 'timerfd_gettime'],
  process: ['getgroups', 'getpgrp', 'getpriority', 'setrlimit'],
}

const AF = { unix: 1, inet: 2, inet6: 10, netlink: 16 } as const
const NEW_NAMESPACES = 0x7e020000

function programRules({
  mmap = [],
  execve,
  clone,
  kill,
  tgkill,
  prlimit64,
  ioctl = [],
  fcntl = [],
  prctl,
}: Conditions): Conditions {
  return {
    // An exec from a second thread would shed the signal that ends it with its warden.
    execve,
    clone,
    kill,
    tgkill,
    prlimit64,
    prctl,
    // Files may be shared, as their folders have sizes.
    mmap: [...mmap, [{ argument: 3, mask: MAP_ANONYMOUS, equals: 0 }]],
    // Not vsock, which no namespace separates. Of netlink, only routes and addresses.
    socket: [...oneOf(0, [AF.unix, AF.inet, AF.inet6]), ...oneOf(0, [AF.netlink], { argument: 2, equals: 0 })],
    socketpair: oneOf(0, [AF.unix]),
    sched_setaffinity: oneOf(0, [0]),
    // TIOCGWINSZ, FIONCLEX
    ioctl: [...ioctl, ...oneOf(1, [0x5413, 0x5450])],
    // Locks, of a process and of an open file, and a pipe's size.
    fcntl: [...fcntl, ...oneOf(1, [5, 6, 7, 36, 37, 38, 1031, 1032])],
  }
}

/** What is `allowed` needs no condition. */
export function rulesOf(profile: Profile, password: Buffer): { allowed: SyscallName[]; conditions: Conditions } {
  const allowed = Object.values(ALWAYS_ALLOWED).flat()
  const conditions = moduleRules(process.pid, password)
  if (profile === 'module') return { allowed, conditions }
  allowed.push(...Object.values(PROGRAM_ALLOWED).flat())
  if (profile === 'program') return { allowed, conditions: programRules(conditions) }
  // The program inherits this filter, and adds its own.
  allowed.push('fork', 'vfork', 'execve', 'kill', 'tgkill', 'prctl', 'seccomp')
  return {
    allowed,
    conditions: { ...programRules(conditions), clone: [[{ argument: 0, mask: NEW_NAMESPACES, equals: 0 }]] },
  }
}
