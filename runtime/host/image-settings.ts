// The manifest's [image] table. `run` has no use for it, and an image measures it with the rest of its files.
import { isIP, isIPv4 } from 'node:net'
import * as z from 'zod'

/** What the image sets itself, or what would start something else in its place. */
const RESERVED_ARGUMENT = /^(--|(rdinit|init|initrd|root|redoubt\.\w+|random\.trust[_-]\w+)(=.*)?)$/

const ipv4 = z.string().refine((text) => isIPv4(text), 'must be an IPv4 address')

const staticNetwork = z.strictObject({
  address: z.string().refine((text) => {
    const [, address = '', prefix] = /^(.*)\/(\d{1,2})$/.exec(text) ?? []
    return isIPv4(address) && Number(prefix) >= 1 && Number(prefix) <= 32
  }, 'must be an IPv4 address and a prefix length, such as "10.0.2.15/24"'),
  gateway: ipv4.optional(),
  mtu: z.int().min(576).max(65535).optional(),
})

export const imageSettingsSchema = z.strictObject({
  kernel_arguments: z
    .array(
      z
        .string()
        .regex(/^[!#-~]{1,256}$/, 'must be one word of ASCII, without quotes')
        .refine((word) => !RESERVED_ARGUMENT.test(word), 'is for the image alone to set'),
    )
    .max(32)
    .default([]),
  /** Left out, DHCP. */
  network: staticNetwork.optional(),
  dns: z
    .array(z.string().refine((text) => isIP(text) !== 0, 'must be an IP address'))
    .max(3)
    .default([]),
  ntp: z
    .array(z.string().regex(/^[A-Za-z0-9.-]{1,253}$/, 'must be a host name or an IPv4 address'))
    .max(8)
    .default([]),
  store: z.enum(['disk', 'parent', 'memory']).optional(),
  disk: z
    .string()
    .regex(/^[a-z][a-z0-9]{1,31}$/, 'must name a whole disk as Linux does, such as "vdb" or "nvme0n2"')
    .optional(),
  parent_port: z.int().min(1).max(0xfffffffe).optional(),
  pccs: z.url({ protocol: /^https?$/, error: 'must be an http or https URL' }).optional(),
  offline: z.boolean().default(false),
})

export type ImageSettings = z.output<typeof imageSettingsSchema>
