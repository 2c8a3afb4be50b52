import { readFile } from 'node:fs/promises'
import { parse, stringify } from 'yaml'
import { readImage } from '../../build/read-image.js'
import {
  type Deployment,
  type KubernetesOptions,
  monitoringPort,
  PARENT_METRICS,
  type Port,
  peersServiceOf,
  planDeployment,
  portOf,
  publicPorts,
} from './deployment.js'
import { networkPolicy } from './network-policy.js'
import { statefulSet } from './stateful-set.js'

export type KubernetesObjects = {
  readonly objects: readonly object[]
  /** The same, for `kubectl apply`. */
  readonly yaml: string
  /** The container image that the pods name. */
  readonly container: string
  readonly warnings: readonly string[]
}

const MONITORING = 'monitoring.coreos.com/v1'

/** This code runs from `dist/`. */
const shipped = (file: string): Promise<string> => readFile(new URL(`../image/deploy/${file}`, import.meta.url), 'utf8')

const servicePorts = (ports: readonly Port[]): object[] =>
  ports.map(({ name, port }) => ({ name, port, targetPort: port }))

/** A parent serves the enclave's metrics beside its own. */
function scrapeTarget(deployment: Deployment): (Port & { readonly scheme: string }) | undefined {
  const parent = portOf(deployment, PARENT_METRICS)
  const own = monitoringPort(deployment)
  if (!own)
    deployment.warnings.push(
      'The control port admits only attested clients, so add [metrics] for readiness and metrics.',
    )
  const target = parent ? { ...parent, scheme: 'HTTP' } : own
  return target && { ...target, scheme: target.scheme.toLowerCase() }
}

/**
 * The Kubernetes objects that run a built image. All comes from its measured bytes, and nothing is sent anywhere.
 *
 * @example
 * const { yaml, warnings } = await kubernetesObjects('image', { container: 'registry.example/builder:1' })
 */
export async function kubernetesObjects(path: string, options: KubernetesOptions = {}): Promise<KubernetesObjects> {
  const deployment = planDeployment(await readImage(path), options)
  const { name, namespace, labels, ports, replicas, container, operator, warnings } = deployment
  const object = (apiVersion: string, kind: string, spec: object, ownName = name): object => ({
    apiVersion,
    kind,
    metadata: { name: ownName, namespace, labels },
    spec,
  })
  const selector = { matchLabels: labels }
  const scraped = scrapeTarget(deployment)
  const annotations =
    scraped && !operator
      ? {
          'prometheus.io/scrape': 'true',
          'prometheus.io/port': String(scraped.port),
          'prometheus.io/scheme': scraped.scheme,
        }
      : {}
  // Only evidence vouches for the control port's certificate.
  const tlsConfig = scraped?.scheme === 'https' ? { insecureSkipVerify: true } : undefined
  const podMetricsEndpoints = [{ port: scraped?.name, scheme: scraped?.scheme, interval: '15s', tlsConfig }]
  const all = [
    object('apps/v1', 'StatefulSet', statefulSet(deployment, annotations)),
    object('v1', 'Service', { selector: labels, ports: servicePorts(publicPorts(deployment)) }),
    // Peers and operators must find a pod that waits for them.
    object(
      'v1',
      'Service',
      { clusterIP: 'None', publishNotReadyAddresses: true, selector: labels, ports: servicePorts(ports) },
      peersServiceOf(name),
    ),
    object('networking.k8s.io/v1', 'NetworkPolicy', networkPolicy(deployment)),
    replicas > 1 && object('policy/v1', 'PodDisruptionBudget', { maxUnavailable: 1, selector }),
    operator && scraped && object(MONITORING, 'PodMonitor', { selector, podMetricsEndpoints }),
    operator && object(MONITORING, 'PrometheusRule', parse(await shipped('alerts.yaml'))),
    {
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { name: `${name}-dashboard`, namespace, labels: { ...labels, grafana_dashboard: '1' } },
      data: { 'redoubt.json': await shipped('dashboard.json') },
    },
  ]
  const objects: object[] = JSON.parse(JSON.stringify(all.filter(Boolean)))
  // kubectl reads YAML 1.1, in which a bare `no` or `on` is not text.
  const yaml = objects.map((each) => stringify(each, { version: '1.1', lineWidth: 0 })).join('---\n')
  return { objects, yaml, container, warnings }
}
