// A short-lived program: it confines its own main thread and then execs a fresh Node, whose threads all inherit the
// limits. Confining a running Node would leave its existing threads free.
import { writeFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { messageOf } from '../../base/coded-error.js'
import { DESCRIPTORS } from '../bus/protocol.js'
import { dieWith, execute, inheritOnly } from './execute.js'
import { landlockAbi, restrictFiles } from './landlock.js'
import { type Confinement, GUEST_FILES, type LaunchPlan, type LaunchReport, PROGRAM_PATHS } from './launch-plan.js'
import { nodeEnvironment, nodeFiles } from './node-files.js'
import { enterPrivateRoot } from './private-root.js'
import { furnishForProgram } from './program-root.js'
import { type Kernel, loadKernel, words } from './syscalls.js'

const RLIMIT = { core: 4, openFiles: 7 } as const
const MAX_OPEN_FILES = 8192n
const PR_SET_NO_NEW_PRIVS = 38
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

function launch({ program, ...plan }: LaunchPlan): void {
  const kernel = loadKernel(join(plan.runtimeFolder, GUEST_FILES.addon))
  const { loader, libraries } = nodeFiles(kernel)
  const executable = [process.execPath, ...loader]
  limitResources(kernel, plan)
  process.umask(0o022)

  const mounts = new Map([...executable, ...libraries].map((path) => [path, path]))
  mounts.set(PROGRAM_PATHS.runtime, plan.runtimeFolder).set(PROGRAM_PATHS.module, plan.moduleFolder)
  const furnish = program && (() => furnishForProgram(kernel, plan.rootFolder, program))
  const isPrivate = kernel.call('geteuid') === 0 && enterPrivateRoot(kernel, plan.rootFolder, mounts, furnish)
  if (program && !isPrivate) {
    throw new Error(
      'a program needs namespaces, and so either root with CAP_SYS_ADMIN or user namespaces, which are turned off',
    )
  }
  const runtimeFolder = isPrivate ? PROGRAM_PATHS.runtime : plan.runtimeFolder
  const moduleFolder = isPrivate ? PROGRAM_PATHS.module : plan.moduleFolder
  kernel.call('chdir', moduleFolder)
  kernel.call('capset', words(CAPABILITY_VERSION_3), words(0, 0, 0))
  kernel.call('prctl', PR_SET_NO_NEW_PRIVS, 1)
  dieWith(kernel, plan.hostPid)

  // A program's root holds nothing that it may not have.
  const abi = program ? 0 : landlockAbi(kernel)
  if (abi > 0) restrictFiles(kernel, abi, executable, [...libraries, runtimeFolder, moduleFolder])
  else if (!isPrivate)
    throw new Error('this kernel has no Landlock, and without it the host needs full root privileges')

  const confinement: Confinement[] = ['seccomp']
  if (abi > 0) confinement.unshift('landlock')
  if (isPrivate) confinement.unshift('namespaces')
  report({ confinement })
  inheritOnly(kernel, [0, 1, 2, DESCRIPTORS.bus, DESCRIPTORS.sockets])
  execute(
    kernel,
    program ? 'warden' : 'module',
    [process.execPath, ...plan.nodeFlags, join(runtimeFolder, GUEST_FILES.guest), moduleFolder],
    Object.entries(nodeEnvironment(libraries)).map((pair) => pair.join('=')),
  )
}

try {
  launch(JSON.parse(process.argv[2] ?? '') as LaunchPlan)
} catch (error) {
  report({ error: messageOf(error) })
  process.exitCode = 1
}
