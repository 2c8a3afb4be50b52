import type { Metrics } from './capabilities.js'

/** The part of a counter that counts, for code that needs no more of it. */
export type Counter<Label extends string> = { inc(labels: Record<Label, string>, amount?: number): void }

/**
 * A gauge without labels, which is read at each scrape.
 *
 * @example
 * gaugeOf(context.metrics, 'notes_kept', 'Notes in memory.', () => notes.size)
 */
export function gaugeOf(metrics: Metrics, name: string, help: string, read: () => number): void {
  metrics.gauge({
    name,
    help,
    collect() {
      this.set(read())
    },
  })
}
