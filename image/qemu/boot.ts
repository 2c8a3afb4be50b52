import { type ChildProcessByStdio, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { isIPv4 } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { formatAddress, type HostAndPort, parseAddress } from '../../base/address.js'
import type { Hex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import type { LogDestination } from '../../runtime/host/telemetry/logger.js'
import { standardError } from '../../runtime/host/telemetry/standard-error.js'
import { CARRIED_PARENT_METRICS, carriesParent, isLoopback, listenersOf } from '../init/description.js'
import { type Accelerator, guestAddress, monitorArguments, qemuArguments } from './arguments.js'
import { type GuestEvent, readConsole } from './guest-console.js'
import { type MachineOptions, type Prepared, prepareMachine } from './machine.js'
import { execute, forward } from './monitor.js'

const QEMU = 'qemu-system-x86_64'
/** The host drains for ten seconds, and emulation is slow. */
const STOP_LIMIT_MS = 30_000

export type BootOptions = MachineOptions & {
  /** `host:port` on this machine by listener. The others get free ports on loopback. */
  readonly forward?: Readonly<Record<string, string>> | undefined
  /** The program, and arguments to put after Redoubt's own. */
  readonly qemu?: string | undefined
  readonly qemuArguments?: readonly string[] | undefined
  /** Gets the guest's console as JSON lines. Standard error unless given. */
  readonly log?: LogDestination | undefined
  /** Gives up a boot that is still under way. */
  readonly signal?: AbortSignal | undefined
}

export type BootedImage = {
  readonly accelerator: Accelerator
  /** As the guest says it. `attest` is what proves it. */
  readonly workloadId: Hex
  /** The file that holds the simulator's root, or null without a simulator. */
  readonly trustRoot: string | null
  /** The file that holds the firmware's log, or null if it kept none. */
  readonly bootLog: string | null
  /** URLs on this machine. */
  readonly endpoints: Readonly<Record<string, string>>
  /** What was still to be provisioned when the host came up. */
  readonly waitingFor: readonly string[]
  /** Resolves when the machine is off: with the reason, unless it stopped as it was asked to. */
  readonly stopped: Promise<CodedError | undefined>
  /** Presses the power button, and waits. */
  close(): Promise<void>
  /** Cuts the power. */
  kill(): Promise<void>
}

type Child = ChildProcessByStdio<null, Readable, Readable>

/** In a session of its own, so that Ctrl-C reaches only this process, which then stops the guest in order. */
async function launch(program: string, args: readonly string[], install: string): Promise<Child> {
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'], detached: true })
  await once(child, 'spawn').catch((error: unknown) => {
    const reason = codeOf(error) === 'ENOENT' ? `it is not installed. Install the package ${install}` : messageOf(error)
    throw new CodedError('PROGRAM_ABSENT', `Cannot run ${program}: ${reason}.`)
  })
  const kill = (): void => void child.kill('SIGKILL')
  process.once('exit', kill)
  return child.once('exit', () => process.off('exit', kill))
}

async function startTpm(socket: string, folder: string): Promise<Child> {
  const args = [
    'socket',
    '--tpm2',
    '--tpmstate',
    `dir=${folder}`,
    '--ctrl',
    `type=unixio,path=${socket}`,
    '--terminate',
  ]
  const child = await launch('swtpm', args, 'swtpm')
  while (!existsSync(socket) && child.exitCode === null && child.signalCode === null) await sleep(20)
  return child
}

/** The guest's listeners that can be reached, each with its place on this machine. */
function placesOf(
  { machine: { description }, workload }: Prepared,
  wanted: BootOptions['forward'] = {},
): Map<string, HostAndPort> {
  const names = [...listenersOf(workload)]
    .filter(([, address]) => description.target === 'nitro' || !isLoopback(parseAddress(address)?.host ?? ''))
    .map(([name]) => name)
  if (carriesParent(description)) names.push('parent.metrics')
  const unknown = Object.keys(wanted).find((name) => !names.includes(name))
  if (unknown !== undefined) {
    throw new CodedError(
      'OPTION_INVALID',
      `"${unknown}" cannot be forwarded. The listeners that can: ${names.join(', ') || 'none'}.`,
    )
  }
  return new Map(
    names.map((name) => {
      const address = parseAddress(wanted[name] ?? '127.0.0.1:0')
      if (address && isIPv4(address.host)) return [name, address]
      throw new CodedError(
        'OPTION_INVALID',
        `${name} is forwarded from "${wanted[name]}"; it must be an IPv4 address and a port.`,
      )
    }),
  )
}

/** The QEMU command that `bootImage` would run, with the forwards that `options` name. It makes the files that the command names. */
export async function bootCommand(path: string, options: BootOptions = {}): Promise<string[]> {
  if (options.tpm)
    throw new CodedError('OPTION_INVALID', 'The TPM is a process beside QEMU, which the command alone does not start.')
  const prepared = await prepareMachine(path, options, '')
  const { machine, workload } = prepared
  const inside = new Map([...listenersOf(workload), ['parent.metrics', formatAddress(CARRIED_PARENT_METRICS)]])
  const forwards = [...placesOf(prepared, options.forward)]
    .filter(([name]) => options.forward?.[name] !== undefined)
    .map(([name, from]) => {
      const port = parseAddress(inside.get(name) ?? '')?.port
      if (port && from.port) return `${formatAddress(from)}-${guestAddress(machine.description)}:${port}`
      throw new CodedError('OPTION_INVALID', `In a command, the forward of ${name} needs a fixed port on both sides.`)
    })
  return [options.qemu ?? QEMU, ...qemuArguments(machine, forwards), ...(options.qemuArguments ?? [])]
}

/**
 * Runs an image under QEMU. Resolves once its host is up, and rejects with the guest's own reason if it powers off first.
 *
 * @example
 * const { endpoints, workloadId, trustRoot, close } = await bootImage('image', { isolated: true })
 */
export async function bootImage(path: string, options: BootOptions = {}): Promise<BootedImage> {
  const sockets = await mkdtemp(join(tmpdir(), 'redoubt-qemu-'))
  const children: Child[] = []
  const cleanUp = async (): Promise<void> => {
    const running = children.filter((child) => child.kill('SIGKILL'))
    await Promise.all(running.map((child) => once(child, 'exit')))
    await rm(sockets, { recursive: true, force: true })
  }
  try {
    const prepared = await prepareMachine(path, options, sockets)
    const { machine, state } = prepared
    const places = placesOf(prepared, options.forward)
    const monitor = join(sockets, 'monitor')
    if (machine.tpmSocket) children.push(await startTpm(machine.tpmSocket, sockets))
    options.signal?.throwIfAborted()
    const args = [...qemuArguments(machine), ...monitorArguments(monitor), ...(options.qemuArguments ?? [])]
    const qemu = await launch(options.qemu ?? QEMU, args, 'qemu-system-x86')
    children.push(qemu)

    const guest = watchGuest(qemu, state, options)
    const { workloadId, waitingFor, ...ready } = await guest.ready
    const stopped = guest.ended.finally(cleanUp)
    const trustRoot = ready.trustRoot === null ? null : join(state, 'simulator-root.pem')
    if (trustRoot) writeFileSync(trustRoot, ready.trustRoot ?? '')
    const inside: Record<string, string> = {
      ...ready.endpoints,
      'parent.metrics': `http://${formatAddress(CARRIED_PARENT_METRICS)}`,
    }
    const endpoints: Record<string, string> = {}
    for (const [name, place] of places) {
      const { protocol, port } = new URL(inside[name] ?? '')
      const to = { host: guestAddress(machine.description), port: Number(port || (protocol === 'https:' ? 443 : 80)) }
      const bound = await forward(monitor, place, to)
      endpoints[name] =
        `${protocol}//${formatAddress({ ...bound, host: bound.host.replace(/^0\.0\.0\.0$/, '127.0.0.1') })}`
    }
    const kill = (): Promise<void> =>
      cleanUp()
        .then(() => stopped)
        .then(() => {})
    const close = async (): Promise<void> => {
      const pressed = execute(monitor, 'system_powerdown').then(() => sleep(STOP_LIMIT_MS, undefined, { ref: false }))
      await Promise.race([stopped, pressed.catch(() => {})])
      await kill()
    }
    return {
      accelerator: machine.accelerator,
      workloadId,
      trustRoot,
      bootLog: guest.bootLog(),
      endpoints,
      waitingFor,
      stopped,
      close,
      kill,
    }
  } catch (error) {
    await cleanUp()
    throw error
  }
}

type Guest = {
  readonly ready: Promise<Extract<GuestEvent, { event: 'ready' }>>
  readonly ended: Promise<CodedError | undefined>
  bootLog(): string | null
}

function watchGuest(qemu: Child, state: string, { log = standardError, signal }: BootOptions): Guest {
  let bootLog: string | null = null
  let failure: CodedError | undefined
  let isOrderly = false
  let complaint = ''
  const ended = once(qemu, 'close').then(([code, killedBy]) => {
    if (failure || isOrderly) return failure
    if (code === 0)
      return new CodedError(
        'GUEST_FAILED',
        'The machine went off without a word from its init. The log has its console.',
      )
    return new CodedError(
      'QEMU_FAILED',
      `QEMU ${killedBy ? `was ended by ${killedBy}` : `exited with code ${code}`}. ${complaint}`.trim(),
    )
  })
  const ready: Guest['ready'] = new Promise((resolve, reject) => {
    const onEvent = (event: GuestEvent): void => {
      if (event.event === 'ready') resolve(event)
      else if (event.event === 'boot-log') {
        bootLog = join(state, `${event.format}-log.bin`)
        writeFileSync(bootLog, Buffer.from(event.log, 'base64'))
      } else if (event.error) failure ??= new CodedError(event.error.code, event.error.message)
      else {
        isOrderly = true
        log.write(
          `${JSON.stringify({ level: 'info', time: new Date(), source: 'init', msg: 'The host has drained' })}\n`,
        )
      }
    }
    readConsole(qemu.stdout, 'console', onEvent, (line) => log.write(line))
    readConsole(
      qemu.stderr,
      'qemu',
      () => {},
      (line) => {
        complaint = String(JSON.parse(line).msg)
        log.write(line)
      },
    )
    ended.then((reason) =>
      reject(reason ?? new CodedError('GUEST_FAILED', 'The machine was stopped before its host was up.')),
    )
    signal?.addEventListener('abort', () => reject(signal.reason))
    if (signal?.aborted) reject(signal.reason)
  })
  return { ready, ended, bootLog: () => bootLog }
}
