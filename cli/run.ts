import { once } from 'node:events'
import { startEnclave } from '../index.js'
import type { LogLevel } from '../runtime/module/index.js'
import type { PlatformName } from '../runtime/platforms.js'
import { type CollateralFlags, readCollateralFlags } from './check-flags.js'
import { row } from './describe.js'
import { type OutputFlags, print } from './output.js'

const SIGNALS = ['SIGTERM', 'SIGINT'] as const
const EXIT_LIMIT_MS = 3000

type Flags = OutputFlags &
  CollateralFlags & {
    readonly quoteService?: string
    readonly tpm?: string
    readonly platform: PlatformName
    readonly state?: string
    readonly secrets?: string
    readonly sandbox: boolean
    readonly logLevel?: LogLevel
  }

/** Runs until SIGTERM or SIGINT, and then drains. A second signal ends the host at once, and its modules with it. */
export async function run(manifest: string, flags: Flags): Promise<void> {
  const { platform, state, secrets, sandbox, logLevel, quoteService, tpm } = flags
  const stop = new AbortController()
  const { signal } = stop
  const drain = (): void => {
    for (const name of SIGNALS) process.off(name, drain)
    stop.abort()
  }
  for (const name of SIGNALS) process.on(name, drain)
  process.stdout.on('error', () => {})

  const options = {
    platform,
    state,
    secrets,
    sandbox,
    logLevel,
    quoteService,
    tpm,
    signal,
    ...(await readCollateralFlags(flags)),
  }
  const enclave = await startEnclave(manifest, options).catch((error: unknown) => {
    if (!signal.aborted) throw error
  })
  if (!enclave) return
  const { workloadId, trustRoot, endpoints } = enclave
  print({ event: 'ready', workloadId, trustRoot, endpoints }, flags, () => [
    'Ready.',
    row('Workload ID', workloadId ?? 'none, as this platform gives no evidence'),
    ...(trustRoot ? [row('Trust root', trustRoot)] : []),
    ...Object.entries(endpoints).map(([name, url]) => row(name, url)),
  ])
  if (!signal.aborted) await once(signal, 'abort')
  await enclave.close()
  // All is stopped and stored, but a write to a stalled log reader would keep Node from exiting.
  setTimeout(() => process.kill(process.pid, 'SIGKILL'), EXIT_LIMIT_MS).unref()
}
