// The host as an image runs it. Its lines go to init.
import { once } from 'node:events'
import { readFileSync, writeSync } from 'node:fs'
import { codeOf, messageOf } from '../../base/coded-error.js'
import { awaitedBy } from '../../runtime/host/control/health.js'
import { bootPlan } from '../../runtime/host/enclave.js'
import type { PlatformOptions } from '../../runtime/host/platform-options.js'
import { standardError } from '../../runtime/host/telemetry/standard-error.js'
import { FolderVolume } from '../../runtime/store/folder-volume.js'
import type { Volume } from '../../runtime/store/volume.js'
import { readText } from './checks.js'
import { type Description, PATHS, parentAddressOf, platformOf, readDescription, usesParent } from './description.js'
import { readSealedPlan } from './sealed-plan.js'

const STATE = '/tmp/state'
/** An image with the simulator runs under emulation, where a sound module would pass its time limits. */
const EMULATION_SLOWNESS = 10

const tell = (event: object): number => writeSync(1, `${JSON.stringify(event)}\n`)

/** The simulator gets the real command line, and no more ways to RTMR3 than the kernel has. */
async function platformFor(description: Description): Promise<PlatformOptions> {
  const name = platformOf(description)
  const commandLine = readText('/proc/cmdline') ?? ''
  if (name === 'sim-tdx') {
    const { createTdxSimulator } = await import('../../attestation/simulator/tdx-simulator.js')
    return { platform: createTdxSimulator({ commandLine, rtmrExtension: description.extendsRtmr3 }) }
  }
  if (name === 'sim-nitro') {
    const { createNitroSimulator } = await import('../../attestation/simulator/nitro-simulator.js')
    return { platform: createNitroSimulator({ commandLine }) }
  }
  const { pccs, offline } = description.settings
  return { platform: name, pccs, offline }
}

async function volumeFor({ settings: { store, disk } }: Description): Promise<Volume | undefined> {
  if (store === 'parent') return undefined
  if (store === 'memory') return new FolderVolume(`${STATE}/store`)
  const { openStoreDisk } = await import('./store-disk.js')
  return openStoreDisk(disk)
}

async function serve(description: Description, signal: AbortSignal): Promise<void> {
  const parent = usesParent(description) ? parentAddressOf(description) : undefined
  const { workloadId, trustRoot, endpoints, health, stopped, close } = await bootPlan(
    () => readSealedPlan(description.moduleLog, PATHS.modules, description.simulator ? EMULATION_SLOWNESS : 1),
    { ...(await platformFor(description)), state: STATE, parent, log: standardError, signal },
    { volume: await volumeFor(description), hasOwnNetwork: description.target !== 'nitro' },
  )
  const root = trustRoot && readFileSync(trustRoot, 'utf8')
  tell({ event: 'ready', workloadId, trustRoot: root, endpoints, waitingFor: awaitedBy(health()) })
  if (!signal.aborted) await Promise.race([stopped, once(signal, 'abort')])
  await close()
  const failure = await stopped
  if (failure) throw failure
}

const stop = new AbortController()
process.on('SIGTERM', () => stop.abort())
await serve(readDescription(readFileSync(PATHS.description)), stop.signal).catch((error: unknown) => {
  if (stop.signal.aborted) return
  tell({ event: 'failed', error: { code: codeOf(error) ?? 'INTERNAL', message: messageOf(error) } })
  process.exitCode = 1
})
process.exit()
