// From the manifest's [image] table and the target to what the image will do.
import { logParameter } from '../../attestation/event-logs/tdx-log-checks.js'
import type { ModuleLog } from '../../attestation/module-log.js'
import { parseAddress } from '../../base/address.js'
import { isInternal } from '../../runtime/host/network/transport.js'
import type { Plan } from '../../runtime/host/plan.js'
import { DEFAULT_PARENT_PORT } from '../../runtime/parent/protocol.js'
import type { ManifestSource } from '../../runtime/plan/manifest/read.js'
import { type Description, isLoopback, listenersOf, platformOf, type Target } from '../init/description.js'

/** The seed that firmware offers comes from the machine's owner, so only the processor's counts. */
const ENTROPY = 'random.trust_cpu=on random.trust_bootloader=off'
const COMMAND_LINES = {
  firmware: `console=ttyS0,115200 quiet panic=-1 ${ENTROPY}`,
  nitro: `reboot=k panic=30 pci=off console=ttyS0 quiet i8042.noaux i8042.nomux i8042.nopnp i8042.dumbkbd ${ENTROPY}`,
} as const
/** The kernel cuts off at 2048, and Nitro adds words of its own. */
const MAX_ARGUMENT_CHARACTERS = 1024

export function settingsFor(
  { manifest, invalid }: ManifestSource,
  { modules }: Pick<Plan, 'modules'>,
  target: Target,
): Description['settings'] {
  const lasts = (manifest.store.key === 'operator' || manifest.fleet) && modules.some(({ grants }) => grants.store)
  const outside = target === 'nitro' ? 'parent' : 'disk'
  const {
    store = lasts ? outside : 'memory',
    parent_port = DEFAULT_PARENT_PORT,
    disk,
    kernel_arguments,
  } = manifest.image
  const refuse = (key: string, message: string): never => {
    throw invalid({ path: ['image', key], message })
  }
  if (store === 'disk' && target === 'nitro') refuse('store', 'is "disk", but a Nitro enclave has none; use "parent"')
  if (store === 'parent' && target === 'azure')
    refuse('store', 'is "parent", but an Azure machine has none; use "disk"')
  if (disk !== undefined && store !== 'disk' && target !== 'nitro') refuse('disk', 'needs store = "disk"')
  if (kernel_arguments.join(' ').length > MAX_ARGUMENT_CHARACTERS) {
    refuse('kernel_arguments', `pass the limit of ${MAX_ARGUMENT_CHARACTERS} characters in all`)
  }
  return { ...manifest.image, store, parent_port }
}

export function commandLineFor(
  image: Pick<Description, 'target' | 'simulator' | 'settings' | 'extendsRtmr3'>,
  log: ModuleLog,
): string {
  const platform = platformOf(image)
  const namesLog = (platform === 'tdx' || platform === 'sim-tdx') && !image.extendsRtmr3
  return [
    COMMAND_LINES[platform === 'nitro' ? 'nitro' : 'firmware'],
    ...image.settings.kernel_arguments,
    ...(namesLog ? [logParameter(log.register)] : []),
  ].join(' ')
}

/** What would work under `run`, and will surprise in an image. */
export function warningsFor(
  { target, simulator, settings }: Description,
  { workload }: Pick<Plan, 'workload'>,
): string[] {
  const warnings: string[] = []
  for (const [name, address] of listenersOf(workload)) {
    const { host = '', port } = parseAddress(address) ?? {}
    if (target !== 'nitro' && isLoopback(host)) {
      warnings.push(`${name} listens on ${address}, which nothing outside the image can reach. Use 0.0.0.0.`)
    }
    if (port === 0 && !simulator) warnings.push(`${name} picks another port at each boot. Give it a fixed one.`)
  }
  for (const { name, grants } of target === 'nitro' ? [] : workload.modules) {
    for (const each of grants.connect) {
      if (typeof each !== 'string' || !(each.startsWith('unix:') || isLoopback(parseAddress(each)?.host ?? '')))
        continue
      if (!isInternal(workload, each))
        warnings.push(`${name} connects to ${each}, which in an image is inside the image.`)
    }
  }
  for (const { name } of workload.modules.filter(({ grants }) => grants.data)) {
    warnings.push(`The data folder of ${name} is in the image's memory, and starts empty at each boot.`)
  }
  const hasStore = workload.modules.some(({ grants }) => grants.store)
  const losesKey = workload.manifest.storeKey === 'enclave' && !workload.manifest.host.fleet
  if (simulator && workload.manifest.host.fleet)
    warnings.push('An image with the simulator makes its own root at each boot, so it will have no peers.')
  if (hasStore && (settings.store === 'memory' || losesKey)) {
    const cause = losesKey ? 'store.key is "enclave"' : 'image.store is "memory"'
    warnings.push(`The store starts empty at each boot, because ${cause}.`)
  }
  if (target === 'nitro' && !simulator && (settings.network || settings.dns.length + settings.ntp.length > 0)) {
    warnings.push('image.network, dns and ntp have no effect on Nitro, where the parent stands for all three.')
  }
  return warnings
}
