import { once } from 'node:events'
import { type BootOptions, bootCommand, bootImage } from '../../../image/qemu/boot.js'
import { assignments, readMemoryFlag } from '../flags/flag-values.js'
import { untilSignal } from '../foreground/signals.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

type Flags = OutputFlags &
  Pick<BootOptions, 'state' | 'isolated' | 'boot' | 'firmware' | 'tpm' | 'accelerator' | 'qemu'> & {
    readonly forward?: string[]
    readonly memory?: string
    readonly cpus: string
    readonly guestCid: string
    readonly printCommand?: boolean
  }

const forShell = (word: string): string => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)

export async function imageBoot(folder: string, qemuArguments: string[], flags: Flags): Promise<void> {
  const options: BootOptions = {
    ...flags,
    forward: Object.fromEntries(assignments('--forward', '<listener>=<host>:<port>', flags.forward)),
    memoryBytes: readMemoryFlag(flags.memory),
    cpus: Number(flags.cpus),
    guestCid: Number(flags.guestCid),
    qemuArguments,
  }
  if (flags.printCommand) {
    const command = await bootCommand(folder, options)
    return print({ ok: true, command }, flags, () => [command.map(forShell).join(' ')])
  }
  const signal = untilSignal()
  // QEMU is ended when this process exits, which it does not get to do under a signal's own action.
  signal.addEventListener('abort', () => {
    for (const name of ['SIGTERM', 'SIGINT']) process.once(name, () => process.exit(1))
  })
  process.once('SIGHUP', () => process.exit(1))
  const booted = await bootImage(folder, { ...options, signal }).catch((error: unknown) => {
    if (!signal.aborted) throw error
  })
  if (!booted) return
  const { accelerator, workloadId, trustRoot, bootLog, endpoints, waitingFor, stopped } = booted
  print({ event: 'ready', workloadId, trustRoot, endpoints, accelerator, bootLog, waitingFor }, flags, () => [
    accelerator === 'tdx' ? 'Ready, on TDX.' : 'Ready, under emulation.',
    ...(waitingFor.length > 0 ? [`Waiting to be provisioned with: ${waitingFor.join(', ')}`] : []),
    row('Workload ID', workloadId),
    ...(trustRoot ? [row('Trust root', trustRoot)] : []),
    ...(bootLog ? [row('Boot log', bootLog)] : []),
    ...Object.entries(endpoints).map(([name, url]) => row(name, url)),
  ])
  if (!signal.aborted) await Promise.race([stopped, once(signal, 'abort')])
  await booted.close()
  const failure = await stopped
  if (failure) throw failure
}
