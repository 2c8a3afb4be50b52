// The last file of an image's initrd. It tells init what to do, and anyone who holds the image what it will measure.

import * as z from 'zod'
import type { Workload } from '../../attestation/module-events.js'
import { CodedError } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import { parseJson, parseShape } from '../../base/malformed.js'
import { imageSettingsSchema } from '../../runtime/host/image-settings.js'
import type { HostSettings } from '../../runtime/host/plan.js'
import type { PlatformName } from '../../runtime/host/platform-options.js'
import { CID } from '../../runtime/parent/vsock.js'

export const TARGETS = ['tdx', 'azure', 'nitro'] as const
export type Target = (typeof TARGETS)[number]

export const IMAGE_FORMAT = 1

/** Where things lie in an image. */
export const PATHS = {
  description: '/redoubt-image.json',
  node: '/usr/bin/node',
  loader: '/lib64/ld-linux-x86-64.so.2',
  libraries: '/lib/x86_64-linux-gnu',
  drivers: '/lib/drivers',
  runtime: '/redoubt',
  host: '/redoubt/image-host.js',
  init: '/redoubt/init',
  modules: '/workload',
} as const

/** Ends the command line of an image that carries the simulator. Its value is a digest of the kernel and the initrd. */
export const SIMULATOR_PARAMETER = 'redoubt.simulator='

const schema = z.strictObject({
  format: z.literal(IMAGE_FORMAT),
  target: z.enum(TARGETS),
  simulator: z.boolean(),
  /** Without the simulator's parameter. */
  commandLine: z.string(),
  extendsRtmr3: z.boolean(),
  /** In the order in which they load. */
  drivers: z.array(z.string()),
  settings: imageSettingsSchema.required({ store: true, parent_port: true }),
  /** The canonical manifest. */
  moduleLog: z.string(),
})

export type Description = z.output<typeof schema>

export function readDescription(bytes: Buffer): Description {
  const json = parseJson(bytes.toString())
  const format = fieldOf(json, 'format')
  if (format === IMAGE_FORMAT) return parseShape(schema, json)
  throw new CodedError(
    'IMAGE_UNSUPPORTED',
    `The image has format ${format}; this release reads ${IMAGE_FORMAT}. Update Redoubt.`,
  )
}

export function usesParent({ target, settings }: Pick<Description, 'target' | 'settings'>): boolean {
  return target === 'nitro' || settings.store === 'parent'
}

/** QEMU has no parent to offer, so an image with the simulator runs its own, over the loopback vsock. */
export function carriesParent(description: Pick<Description, 'target' | 'settings' | 'simulator'>): boolean {
  return description.simulator && usesParent(description)
}

export function needsDisk(description: Pick<Description, 'target' | 'settings' | 'simulator'>): boolean {
  const { store } = description.settings
  return store === 'disk' || (store === 'parent' && description.simulator)
}

export function platformOf({
  target,
  simulator,
}: Pick<Description, 'target' | 'simulator'>): Exclude<PlatformName, 'none'> {
  if (simulator) return target === 'nitro' ? 'sim-nitro' : 'sim-tdx'
  return target === 'azure' ? 'azure-tdx' : target
}

export function parentAddressOf(description: Description): string {
  const outside = description.target === 'nitro' ? CID.nitroParent : CID.host
  return `vsock:${description.simulator ? CID.loopback : outside}:${description.settings.parent_port}`
}

/** Where the parent inside a simulator's image serves metrics. */
export const CARRIED_PARENT_METRICS = { host: '0.0.0.0', port: 7901 } as const

/** Addresses, by the names that `endpoints` has. */
export function listenersOf({ manifest, modules }: Workload): Map<string, string> {
  const { control, metrics, fleet } = manifest.host as HostSettings
  const own = modules.flatMap(({ name, grants }) =>
    Object.entries(grants.listen)
      .filter(([, { internal }]) => !internal)
      .map(([listener, { address }]) => [`${name}.${listener}`, address] as const),
  )
  const hosts = Object.entries({ control: control.address, metrics, fleet: fleet?.address })
  return new Map([...hosts.flatMap(([name, address]) => (address ? [[name, address] as const] : [])), ...own])
}

export function isLoopback(host: string): boolean {
  return /^(127\.[\d.]+|localhost|\[?::1\]?)$/.test(host)
}
