import { createRequire } from 'node:module'
import { join } from 'node:path'
import type * as Prometheus from 'prom-client'
import { CodedError } from '../../base/coded-error.js'
import type { Metrics } from '../module/index.js'
import { GUEST_FILES } from '../sandbox/launch-plan.js'

/** prom-client is loaded at the first metric, so that a module without any does not pay for it. */
export function createMetrics(runtimeFolder: string): { metrics: Metrics; collect: () => Promise<unknown[]> } {
  let prometheus: typeof Prometheus | undefined
  const load = ({ name, labelNames = [] }: { name: string; labelNames?: readonly string[] }): typeof Prometheus => {
    if (name.startsWith('redoubt_') || labelNames.includes('module')) {
      throw new CodedError('METRIC_RESERVED', `${name}: the prefix redoubt_ and the label "module" are the host's.`)
    }
    const file = join(runtimeFolder, GUEST_FILES.metrics)
    prometheus ??= createRequire(file)(file) as typeof Prometheus
    return prometheus
  }
  return {
    metrics: {
      counter: (configuration) => new (load(configuration).Counter)(configuration),
      gauge: (configuration) => new (load(configuration).Gauge)(configuration),
      histogram: (configuration) => new (load(configuration).Histogram)(configuration),
    },
    collect: async () => (prometheus ? prometheus.register.getMetricsAsJSON() : []),
  }
}
