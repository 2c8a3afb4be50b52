import type { ChildProcess, SpawnOptions } from 'node:child_process'
import { closeSync, mkdirSync } from 'node:fs'
import { Socket } from 'node:net'
import { join } from 'node:path'
import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { DESCRIPTORS } from '../bus/protocol.js'
import type { RuntimeCode } from '../host/measurement/runtime-code.js'
import { createCgroup } from './cgroup.js'
import { DescriptorChannel, socketPair } from './descriptor-passing.js'
import { type Confinement, GUEST_FILES, type LaunchPlan, type LaunchReport } from './launch-plan.js'
import { memoryExcess, watchResources } from './resource-watch.js'
import { type Launch, type LaunchedProcess, nodeFlags, type Sandbox, spawnNode } from './sandbox.js'
import type { Stage } from './stage.js'
import { type Kernel, loadKernel } from './syscalls.js'
import { inUserNamespace } from './user-namespace.js'

const SHUT_RD = 0

function unavailable(cause: string): CodedError {
  return new CodedError(
    'SANDBOX_UNAVAILABLE',
    `Modules cannot be confined here: ${cause}. For development, --no-sandbox runs them unconfined.`,
  )
}

/** `dataRoot` gets a folder for each program that is granted one. */
export function createLinuxSandbox(stage: Stage, runtime: RuntimeCode, dataRoot: string): Sandbox {
  if (runtime.addon === undefined) throw unavailable('the sandbox needs Linux on x86-64, with koffi installed')
  let kernel: Kernel
  try {
    kernel = loadKernel(runtime.addon)
  } catch (error) {
    throw unavailable(`the sandbox needs glibc (${messageOf(error)})`)
  }
  const folders = {
    runtimeFolder: stage.write('runtime', runtime.guestFiles),
    rootFolder: stage.write('root', new Map()),
  }
  return {
    launch(launch) {
      const { name, files, grants } = launch
      const dataFolder = grants.data && join(dataRoot, name)
      if (dataFolder) mkdirSync(dataFolder, { recursive: true, mode: 0o700 })
      return start(kernel, stage, launch, {
        ...folders,
        moduleFolder: stage.write(`modules/${name}`, files, grants.program && 0o555),
        program: grants.program && { scratchBytes: grants.scratch, dataFolder },
      })
    },
  }
}

function start(
  kernel: Kernel,
  stage: Stage,
  { name, grants: { memory: memoryBytes, logs }, onExcess }: Launch,
  folders: Pick<LaunchPlan, 'runtimeFolder' | 'moduleFolder' | 'rootFolder' | 'program'>,
): LaunchedProcess {
  // Node's own IPC channel could pass sockets too, but the host would then parse whatever a module wrote to it.
  const [hostEnd, moduleEnd] = socketPair(kernel, 'packet')
  kernel.call('shutdown', hostEnd, SHUT_RD)
  const cgroup = createCgroup(memoryBytes)
  const plan: LaunchPlan = {
    ...folders,
    hostPid: process.pid,
    cgroupFile: cgroup?.joinFile,
    nodeFlags: nodeFlags(memoryBytes),
  }
  const output = logs ? 'pipe' : 'ignore'
  let child: ReturnType<typeof spawnNode>
  try {
    const args = [join(folders.runtimeFolder, GUEST_FILES.launcher), JSON.stringify(plan)]
    const env = { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH ?? '', OPENSSL_CONF: '/nonexistent' }
    const starter = (): string => {
      const bytes = inUserNamespace(
        [process.execPath, ...args],
        Object.entries(env).map((pair) => pair.join('=')),
      )
      return join(stage.write(`starters/${name}`, new Map([['start', bytes]]), 0o500), 'start')
    }
    const options: SpawnOptions = {
      stdio: ['ignore', output, output, 'pipe', moduleEnd, 'pipe'],
      env,
      // A session of its own, so that Ctrl-C reaches only the host, which then drains the module.
      detached: true,
    }
    child = spawnNode(args, options, plan.program && process.geteuid?.() !== 0 ? starter() : undefined)
  } catch (error) {
    closeSync(hostEnd)
    cgroup?.remove()
    throw error
  } finally {
    closeSync(moduleEnd)
  }

  const stopWatch = watchResources(child.pid, cgroup ? undefined : memoryBytes, onExcess, plan.program !== undefined)
  let channel: DescriptorChannel | undefined = new DescriptorChannel(kernel, hostEnd)
  let ticket = 0
  const send = (descriptor: number): number => {
    if (!channel) throw new CodedError('MODULE_UNAVAILABLE', 'The module has stopped.')
    ticket = (ticket + 1) >>> 0
    channel.send(ticket, descriptor)
    return ticket
  }
  return {
    child,
    confinement: readReport(child),
    memoryLimit: cgroup ? 'cgroup' : 'watch',
    async handOver(socket) {
      try {
        return send((socket as unknown as { _handle: { fd: number } })._handle.fd)
      } finally {
        socket.destroy()
      }
    },
    async handOverPair() {
      const [ours, theirs] = socketPair(kernel, 'stream')
      try {
        return { ticket: send(theirs), socket: new Socket({ fd: ours, allowHalfOpen: true }) }
      } catch (error) {
        closeSync(ours)
        throw error
      } finally {
        closeSync(theirs)
      }
    },
    release() {
      stopWatch()
      channel = undefined
      closeSync(hostEnd)
      const killed = cgroup?.killedForMemory()
      cgroup?.remove()
      return killed ? memoryExcess(memoryBytes) : undefined
    },
  }
}

async function readReport(child: ChildProcess): Promise<readonly Confinement[]> {
  const lines = await text(child.stdio.at(DESCRIPTORS.launchReport) as Readable)
  const last = lines.trimEnd().split('\n').at(-1)
  const report = last ? (JSON.parse(last) as LaunchReport) : { error: 'the launcher ended without a report' }
  if ('error' in report) throw unavailable(report.error)
  return report.confinement
}
