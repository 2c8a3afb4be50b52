import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createReadStream, existsSync, readdirSync } from 'node:fs'
import { constants } from 'node:os'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { struct } from '../../base/struct.js'
import type { Kernel } from '../../runtime/sandbox/syscalls.js'
import { readText } from './checks.js'

const WNOHANG = 1
/** How long the last lines of a process that has ended may take. */
const LAST_LINES_MS = 1000
const INPUT_EVENT = struct('input_event', { _time: 16, type: 'u16', code: 'u16', value: 'u32' })
const POWER_KEY = { type: 1, code: 116 } as const

/** Orphans become PID 1's children, and Node waits only for those that it started. */
function reap(kernel: Kernel, onExit: (pid: number, status: number) => void): void {
  const status = Buffer.alloc(4)
  try {
    for (;;) {
      const pid = kernel.call('wait4', -1, status, WNOHANG)
      if (pid === 0) return
      onExit(pid, status.readInt32LE())
    }
  } catch {
    // No child is left.
  }
}

/** Runs `script` to its end, reaping all the while. Gives how it ended, or undefined for success. */
export async function runToEnd(
  kernel: Kernel,
  script: string,
  stop: AbortSignal,
  onLine: (line: string) => void,
): Promise<string | undefined> {
  const child = spawn(process.execPath, [script], { env: {}, stdio: ['ignore', 'pipe', 'pipe'] })
  const outputs = [child.stdout, child.stderr].map((input) =>
    once(createInterface({ input }).on('line', onLine), 'close'),
  )
  stop.addEventListener('abort', () => child.kill('SIGTERM'))
  const ending = await new Promise<number | string | null | undefined>((resolve, reject) => {
    // Whichever of the two collects it first.
    child.once('exit', (code, signal) => resolve(signal ?? code)).once('error', reject)
    process.on('SIGCHLD', () =>
      reap(kernel, (pid, status) => {
        const signal = Object.entries(constants.signals).find(([, number]) => number === (status & 0x7f))?.[0]
        if (pid === child.pid) resolve(signal ?? status >> 8)
      }),
    )
  })
  await Promise.race([Promise.all(outputs), sleep(LAST_LINES_MS)])
  if (ending === 0) return undefined
  return typeof ending === 'string' ? `was ended by ${ending}` : `exited with code ${ending}`
}

/** How QEMU and GCP ask a machine to stop. */
export function watchPowerButton(onPress: () => void): void {
  const folder = '/sys/class/input'
  for (const name of existsSync(folder) ? readdirSync(folder) : []) {
    if (!name.startsWith('event') || readText(`${folder}/${name}/device/name`) !== 'Power Button') continue
    createReadStream(`/dev/input/${name}`, { highWaterMark: INPUT_EVENT.size })
      .on('data', (bytes) => {
        const { type, code } = INPUT_EVENT.read(bytes as Buffer)
        if (type === POWER_KEY.type && code === POWER_KEY.code) onPress()
      })
      .on('error', () => {})
  }
}
