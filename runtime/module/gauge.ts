import type { Metrics } from './capabilities.js'

export type Counter<Label extends string> = { inc(labels: Record<Label, string>, amount?: number): void }

/** A gauge without labels, which is read at each scrape. */
export function gaugeOf(metrics: Metrics, name: string, help: string, read: () => number): void {
  metrics.gauge({
    name,
    help,
    collect() {
      this.set(read())
    },
  })
}
