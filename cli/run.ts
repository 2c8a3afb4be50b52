import { once } from 'node:events'
import { startEnclave } from '../index.js'
import type { LogLevel } from '../runtime/module/index.js'
import type { PlatformName } from '../runtime/platforms.js'
import { readCollateralFile } from './check-flags.js'
import { row } from './describe.js'
import { type OutputFlags, print } from './output.js'

type Flags = OutputFlags & {
  readonly platform: PlatformName
  readonly state?: string
  readonly collateral?: string
  readonly secrets?: string
  readonly sandbox: boolean
  readonly logLevel?: LogLevel
}

/** Runs until SIGTERM or SIGINT, and then drains. A second signal ends the host at once, and its modules with it. */
export async function run(manifest: string, flags: Flags): Promise<void> {
  const { platform, state, secrets, sandbox, logLevel } = flags
  const stop = new AbortController()
  const { signal } = stop
  for (const name of ['SIGTERM', 'SIGINT']) process.on(name, () => (signal.aborted ? process.exit(1) : stop.abort()))
  // Losing whoever reads the logs is no reason to stop serving.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

  const collateral = await readCollateralFile(flags.collateral)
  const options = { platform, state, secrets, sandbox, logLevel, collateral, signal }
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
}
