// A short-lived program: it confines its own main thread and then execs a fresh Node, whose threads all inherit the
// limits. Confining a running Node would leave its existing threads free.
import { writeFileSync, writeSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { messageOf } from '../../attestation/coded-error.js'
import { DESCRIPTORS } from '../bus/protocol.js'
import { landlockAbi, restrictFiles } from './landlock.js'
import { type Confinement, GUEST_FILES, type LaunchPlan, type LaunchReport } from './launch-plan.js'
import { nodeFiles } from './node-files.js'
import { enterPrivateRoot } from './private-root.js'
import { installSeccomp } from './seccomp.js'
import { type Kernel, loadKernel, words } from './syscalls.js'

const RLIMIT = { core: 4, openFiles: 7 } as const
const MAX_OPEN_FILES = 8192n
const PR_SET_PDEATHSIG = 1
const PR_SET_NO_NEW_PRIVS = 38
const SIGKILL = 9
const F_SETFD = 2
const FD_CLOEXEC = 1
const CAPABILITY_VERSION_3 = 0x20080522

function report(line: LaunchReport): void {
  writeSync(DESCRIPTORS.launchReport, `${JSON.stringify(line)}\n`)
}

function limitResources(kernel: Kernel, plan: LaunchPlan): void {
  if (plan.cgroupFile) writeFileSync(plan.cgroupFile, '0')
  // When the whole machine runs out of memory, a module goes before the host does.
  writeFileSync('/proc/self/oom_score_adj', '1000')
  kernel.call('setrlimit', RLIMIT.core, words(0, 0))
  const current = words(0, 0)
  kernel.call('getrlimit', RLIMIT.openFiles, current)
  if (current.readBigUInt64LE(8) > MAX_OPEN_FILES) {
    kernel.call('setrlimit', RLIMIT.openFiles, words(MAX_OPEN_FILES, MAX_OPEN_FILES))
  }
}

function dropPrivileges(kernel: Kernel, hostPid: number): void {
  kernel.call('capset', words(CAPABILITY_VERSION_3), words(0, 0, 0))
  kernel.call('prctl', PR_SET_NO_NEW_PRIVS, 1)
  // A change of user clears this, so it comes last. A host that died before now would never trigger it.
  kernel.call('prctl', PR_SET_PDEATHSIG, SIGKILL)
  if (kernel.call('getppid') !== hostPid) throw new Error('the host has gone')
}

function keepOnlyModuleDescriptors(kernel: Kernel): void {
  for (const descriptor of [0, 1, 2, DESCRIPTORS.bus, DESCRIPTORS.sockets]) kernel.call('fcntl', descriptor, F_SETFD, 0)
  kernel.call('fcntl', DESCRIPTORS.launchReport, F_SETFD, FD_CLOEXEC)
}

function execute(kernel: Kernel, argv: string[], environment: string[]): void {
  const password = Buffer.alloc(24)
  if (kernel.call('getrandom', password, password.length, 0) !== password.length)
    throw new Error('getrandom fell short')
  const strings = [argv, environment].map((list) => list.map((text) => Buffer.from(`${text}\0`)))
  const pointers = strings.map((list) => words(...list.map(kernel.addressOf), 0))
  installSeccomp(kernel, password)
  try {
    kernel.call('execve', process.execPath, ...pointers, ...[0, 8, 16].map((at) => password.readBigInt64LE(at)))
  } finally {
    // Reached only on failure, but it keeps the strings alive through the call.
    strings.length = 0
  }
}

function launch(plan: LaunchPlan): void {
  const kernel = loadKernel(join(plan.runtimeFolder, GUEST_FILES.addon))
  const { loader, libraries } = nodeFiles(kernel)
  const executable = [process.execPath, ...loader]
  limitResources(kernel, plan)
  process.umask(0o022)

  const mounts = new Map([...executable, ...libraries].map((path) => [path, path]))
  mounts.set('/redoubt', plan.runtimeFolder).set('/module', plan.moduleFolder)
  const isPrivate = kernel.call('geteuid') === 0 && enterPrivateRoot(kernel, plan.rootFolder, mounts)
  const runtimeFolder = isPrivate ? '/redoubt' : plan.runtimeFolder
  const moduleFolder = isPrivate ? '/module' : plan.moduleFolder
  kernel.call('chdir', moduleFolder)
  dropPrivileges(kernel, plan.hostPid)

  const abi = landlockAbi(kernel)
  if (abi > 0) restrictFiles(kernel, abi, executable, [...libraries, runtimeFolder, moduleFolder])
  else if (!isPrivate)
    throw new Error('this kernel has no Landlock, and without it the host needs full root privileges')

  const confinement: Confinement[] = ['seccomp']
  if (abi > 0) confinement.unshift('landlock')
  if (isPrivate) confinement.unshift('namespaces')
  report({ confinement })
  keepOnlyModuleDescriptors(kernel)
  execute(
    kernel,
    [process.execPath, ...plan.nodeFlags, join(runtimeFolder, GUEST_FILES.guest), moduleFolder],
    ['OPENSSL_CONF=/nonexistent', `LD_LIBRARY_PATH=${[...new Set(libraries.map(dirname))].join(':')}`],
  )
}

try {
  launch(JSON.parse(process.argv[2] ?? '') as LaunchPlan)
} catch (error) {
  report({ error: messageOf(error) })
  process.exitCode = 1
}
