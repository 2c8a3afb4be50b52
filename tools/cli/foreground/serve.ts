// What `run` and `pbs` share: an enclave in the foreground, under signals.
import { once } from 'node:events'
import { stringify } from 'smol-toml'
import { CodedError } from '../../../base/coded-error.js'
import { awaitedBy } from '../../../runtime/host/control/health.js'
import { isHardware, type PlatformName } from '../../../runtime/host/platform-options.js'
import type { LogLevel } from '../../../runtime/module/index.js'
import type { Configure } from '../../../runtime/plan/configuration.js'
import { detectPlatform } from '../../compat/sidecar.js'
import { type Enclave, inspectManifest, startEnclave } from '../../index.js'
import { type CollateralFlags, readCollateralFlags } from '../flags/check-flags.js'
import { row } from '../output/describe.js'
import { notify, type OutputFlags, print } from '../output/print.js'
import { untilSignal } from './signals.js'

const EXIT_LIMIT_MS = 3000

export type ServeFlags = OutputFlags &
  CollateralFlags & {
    readonly quoteService?: string
    readonly tpm?: string
    readonly parent?: string
    readonly peer?: string[]
    readonly simulatorRoot?: string
    readonly platform?: PlatformName
    readonly state?: string
    readonly secrets?: string
    readonly sandbox: boolean
    readonly logLevel?: LogLevel
    readonly watch?: boolean
  }

/** For settings that are another program's. */
export type SidecarFlags = { readonly operator?: string[]; readonly control?: string; readonly printManifest?: boolean }

/** Runs until SIGTERM or SIGINT, and then drains. A second signal ends the host at once, and its modules with it. */
export async function serve(manifest: string | Configure, flags: ServeFlags): Promise<void> {
  try {
    await (flags.watch ? serveWatching(manifest, flags) : serveUntil(untilSignal(), manifest, flags))
  } finally {
    // All is stopped and stored, but a write to a stalled log reader would keep Node from exiting.
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), EXIT_LIMIT_MS).unref()
  }
}

async function serveWatching(manifest: string | Configure, flags: ServeFlags): Promise<void> {
  if (isHardware(flags)) {
    throw new CodedError(
      'USAGE',
      'Hardware is measured once for each boot, so --watch needs --platform sim-tdx, sim-nitro or none.',
    )
  }
  const { watching } = await import('./watching.js')
  const { planOf } = await import('../../kit/plan-of.js')
  const check = async (): Promise<readonly string[]> => (await planOf(manifest, flags.platform !== 'none')).files
  return watching({ check, run: (signal) => serveUntil(signal, manifest, flags) }, flags)
}

async function serveUntil(signal: AbortSignal, manifest: string | Configure, flags: ServeFlags): Promise<void> {
  const { platform, state, secrets, sandbox, logLevel, quoteService, tpm, parent } = flags
  const collateral = await readCollateralFlags(flags)
  const options = { platform, state, secrets, sandbox, logLevel, quoteService, tpm, parent, signal, ...collateral }
  const starting = startEnclave(manifest, {
    ...options,
    peers: flags.peer,
    simulatorRoot: flags.simulatorRoot,
    ...(flags.watch && { watch: false }),
  })
  // The outcome is logged.
  process.removeAllListeners('SIGHUP').on('SIGHUP', () => starting.then((enclave) => enclave.reload()).catch(() => {}))
  const enclave = await starting.catch((error: unknown) => {
    if (!signal.aborted) throw error
  })
  if (!enclave) return
  printReady(enclave, flags)
  if (!signal.aborted) await Promise.race([enclave.stopped, once(signal, 'abort')])
  await enclave.close()
  const failure = await enclave.stopped
  if (failure) throw failure
}

function printReady({ workloadId, trustRoot, endpoints, health }: Enclave, flags: OutputFlags): void {
  const awaited = awaitedBy(health())
  print({ event: 'ready', workloadId, trustRoot, endpoints }, flags, () => [
    awaited.length > 0 ? `Ready to be provisioned. Waiting for: ${awaited.join(', ')}` : 'Ready.',
    row('Workload ID', workloadId ?? 'none, as this platform gives no evidence'),
    ...(trustRoot ? [row('Trust root', trustRoot)] : []),
    ...Object.entries(endpoints).map(([name, url]) => row(name, url)),
  ])
}

/** As `serve`, on whatever hardware there is. */
export async function serveSidecar(configure: Configure, flags: ServeFlags & SidecarFlags): Promise<void> {
  if (flags.printManifest) {
    await inspectManifest(configure)
    const { manifest, warnings = [] } = await configure({ isMeasured: true })
    for (const warning of warnings) notify(warning)
    return print({ manifest }, flags, () => stringify(manifest).trimEnd().split('\n'))
  }
  const platform = flags.platform ?? detectPlatform()
  await serve(configure, { ...flags, platform }).catch((error: unknown) => {
    if (flags.platform || platform === 'none' || !(error instanceof CodedError)) throw error
    throw new CodedError(error.code, `${error.message} This machine has ${platform}; --platform none does without it.`)
  })
}
