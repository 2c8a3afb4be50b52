// What the image and the options settle, before any object is written.
import { basename } from 'node:path'
import * as z from 'zod'
import type { Workload } from '../../../attestation/module-events.js'
import { parseAddress, parseTarget } from '../../../base/address.js'
import { sha256 } from '../../../base/bytes.js'
import { CodedError } from '../../../base/coded-error.js'
import type { HostSettings } from '../../../runtime/host/plan.js'
import type { Image } from '../../build/read-image.js'
import {
  CARRIED_PARENT_METRICS,
  type Description,
  isLoopback,
  listenersOf,
  usesParent,
} from '../../init/description.js'
import { defaultMemoryBytes, grantedMemoryBytes } from '../../qemu/machine.js'

export type KubernetesOptions = {
  /** The container that holds Redoubt, the image's files in `/image`, and QEMU or nitro-cli. `<name>:<hash of the image>` unless given. */
  readonly container?: string | undefined
  /** From the manifest's peers, or else its name. */
  readonly name?: string | undefined
  /** From the manifest's peers, or else `default`. */
  readonly namespace?: string | undefined
  /** 3 in a fleet, and otherwise 1. */
  readonly replicas?: number | undefined
  readonly cpus?: number | undefined
  /** The enclave's. 1 GiB more than the modules' limits, unless given. */
  readonly memoryBytes?: number | undefined
  readonly storageClass?: string | undefined
  /** Targets that an operator provisions, as `host:port`. */
  readonly allow?: readonly string[] | undefined
  /** Where Prometheus runs. `monitoring` unless given. */
  readonly monitoringNamespace?: string | undefined
  /** False leaves out the objects that need the Prometheus Operator. */
  readonly operator?: boolean | undefined
}

/** `name` is fit for Kubernetes. */
export type Port = { readonly listener: string; readonly name: string; readonly port: number }

export type Deployment = z.output<typeof optionsSchema> & {
  readonly description: Description
  readonly workload: Workload
  readonly host: HostSettings
  /** In the container. */
  readonly file: string
  readonly ports: readonly Port[]
  /** Whether `redoubt parent` is a container of its own. */
  readonly hasParent: boolean
  readonly labels: Readonly<Record<string, string>>
  readonly warnings: string[]
}

/** The names of pods and of their revisions add to it. */
const NAME_CHARACTERS = 46
const PORT_NAME_CHARACTERS = 15
export const PARENT_METRICS = 'parent.metrics'

const label = (most: number) =>
  z
    .string()
    .regex(
      new RegExp(`^(?=.{1,${most}}$)[a-z]([a-z0-9-]*[a-z0-9])?$`),
      `must start with a letter and have at most ${most} of a-z, 0-9 and "-"`,
    )
const count = z.int('must be a whole number').min(1, 'must be at least 1')

const optionsSchema = z.strictObject({
  container: z.string().regex(/^\w[\w.:/@-]*$/, "must be a container image's reference"),
  name: label(NAME_CHARACTERS),
  namespace: label(63),
  replicas: count,
  cpus: count.default(2),
  memoryBytes: count,
  storageClass: z
    .string()
    .regex(/^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$/, 'must have only a-z, 0-9, "." and "-"')
    .optional(),
  allow: z
    .array(z.string().refine((text) => 'host' in (parseTarget(text) ?? {}), 'must be host:port or a URL'))
    .default([]),
  monitoringNamespace: label(63).default('monitoring'),
  operator: z.boolean().default(true),
})

const plain = (text: string, most: number): string =>
  text
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
    .replace(/^[^a-z]+/, '')
    .slice(0, most)
    .replace(/-$/, '')

/** The service and namespace in a name that the cluster's DNS serves. A pod's name may come first. */
export function serviceIn(host: string): { service: string; namespace: string } | undefined {
  const [, service, namespace] = /(?:^|\.)([a-z0-9-]+)\.([a-z0-9-]+)\.svc(?:\.|$)/.exec(host) ?? []
  return service && namespace ? { service, namespace } : undefined
}

export const peersServiceOf = (name: string): string => `${name}-peers`

export function planDeployment({ file, bytes, own }: Image, given: KubernetesOptions): Deployment {
  if (!own) throw new CodedError('IMAGE_INVALID', `${file} was not built by Redoubt, so it names no ports or grants.`)
  const { description, workload } = own
  if (description.target === 'azure')
    throw new CodedError(
      'IMAGE_INVALID',
      `${file} is a whole Azure machine, which no pod can start. Build for tdx or nitro.`,
    )
  const host = workload.manifest.host as HostSettings
  const services = (host.fleet?.peers ?? []).flatMap((peer) => serviceIn(parseAddress(peer)?.host ?? '') ?? [])
  const named = services.find(({ service }) => service.endsWith(peersServiceOf('')))
  const name =
    given.name ??
    named?.service.slice(0, -peersServiceOf('').length) ??
    (plain(workload.manifest.name, NAME_CHARACTERS) || 'redoubt')
  const limits = grantedMemoryBytes(workload)
  const { data: options, error } = optionsSchema.safeParse({
    name,
    namespace: named?.namespace ?? 'default',
    container: `${name}:${sha256(bytes).toString('hex', 0, 6)}`,
    replicas: host.fleet ? 3 : 1,
    memoryBytes: defaultMemoryBytes(workload),
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  })
  if (!options) {
    const issue = error.issues.find(({ path }) => path[0] === 'name') ?? error.issues[0]
    throw new CodedError('OPTION_INVALID', `The option ${String(issue?.path[0] ?? '')} ${issue?.message}.`)
  }

  const warnings: string[] = []
  const service = peersServiceOf(name)
  if (host.fleet && !services.some((each) => each.service === service && each.namespace === options.namespace)) {
    const peer = `${service}.${options.namespace}.svc.cluster.local:${parseAddress(host.fleet.address)?.port}`
    warnings.push(`The pods will not look for each other. Add "${peer}" to fleet.peers, and build again.`)
  }
  if (!host.fleet && options.replicas > 1)
    warnings.push('The manifest has no [fleet], so each replica stands alone and must be provisioned after each start.')
  if (options.memoryBytes <= limits)
    warnings.push(
      `The modules alone may take ${Math.round(limits / 2 ** 20)} MiB, which is more than the enclave's memory.`,
    )
  if (description.simulator) warnings.push('This image carries the simulator, so it runs under emulation on any node.')
  return {
    ...options,
    description,
    workload,
    host,
    warnings,
    file: `/image/${basename(file)}`,
    ports: portsOf(description, workload, warnings),
    hasParent: usesParent(description) && !description.simulator,
    labels: { 'app.kubernetes.io/name': 'redoubt', 'app.kubernetes.io/instance': name },
  }
}

function portsOf(description: Description, workload: Workload, warnings: string[]): Port[] {
  const listeners = [...listenersOf(workload)]
  if (usesParent(description)) listeners.push([PARENT_METRICS, `0.0.0.0:${CARRIED_PARENT_METRICS.port}`])
  const ports: Port[] = []
  for (const [listener, address] of listeners) {
    const { host = '', port = 0 } = parseAddress(address) ?? {}
    const refuse = (problem: string): never => {
      throw new CodedError('IMAGE_INVALID', `${listener} listens on ${address}, ${problem}, and build again.`)
    }
    if (description.target !== 'nitro' && isLoopback(host)) {
      if (listener === 'control' || listener === 'fleet')
        refuse('which nothing outside the image can reach. Use 0.0.0.0')
      warnings.push(`${listener} listens on ${address}, inside the image, so it is left out.`)
      continue
    }
    const rival = ports.find((other) => other.port === port)
    if (port === 0 || rival)
      refuse(
        rival ? `and a pod has that port for ${rival.listener}. Change it` : 'but a pod needs a fixed port. Choose one',
      )
    const name = plain(listener, PORT_NAME_CHARACTERS)
    ports.push({ listener, port, name: ports.some((other) => other.name === name) ? `port-${port}` : name })
  }
  return ports
}

export function portOf({ ports }: Deployment, listener: string): Port | undefined {
  return ports.find((each) => each.listener === listener)
}

/** The ports for users, verifiers and operators. */
export function publicPorts({ ports }: Deployment): Port[] {
  return ports.filter(({ listener }) => !['fleet', 'metrics', PARENT_METRICS].includes(listener))
}

/** Where /health and /metrics answer a client that does not attest. */
export function monitoringPort(deployment: Deployment): (Port & { readonly scheme: 'HTTP' | 'HTTPS' }) | undefined {
  const plainPort = portOf(deployment, 'metrics')
  const control = portOf(deployment, 'control')
  if (plainPort) return { ...plainPort, scheme: 'HTTP' }
  return control && !deployment.host.control.clients ? { ...control, scheme: 'HTTPS' } : undefined
}
