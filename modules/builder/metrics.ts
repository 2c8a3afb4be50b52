import type { Metrics } from 'redoubt/module'
import { type Counter, gaugeOf } from 'redoubt/module'
import type { Pool } from './orders/pool.js'

export type BuilderMetrics = {
  readonly requests: Counter<'method' | 'result'>
  readonly slots: Counter<'outcome'>
  readonly submissions: Counter<'relay' | 'result'>
  readonly rankings: Counter<'result'>
  readonly rounds: { observe(seconds: number): void }
}

/** No label or value comes from an order. */
export function createMetrics(metrics: Metrics, pool: Pool): BuilderMetrics {
  gaugeOf(metrics, 'builder_pool_orders', 'Orders in the pool.', () => pool.size)
  return {
    requests: metrics.counter({
      name: 'builder_requests_total',
      help: 'JSON-RPC calls.',
      labelNames: ['method', 'result'],
    }),
    slots: metrics.counter({
      name: 'builder_slots_total',
      help: 'Slots, by what became of them.',
      labelNames: ['outcome'],
    }),
    submissions: metrics.counter({
      name: 'builder_submissions_total',
      help: 'Blocks sent to relays.',
      labelNames: ['relay', 'result'],
    }),
    rankings: metrics.counter({
      name: 'builder_rankings_total',
      help: 'Batches sent to the ordering module.',
      labelNames: ['result'],
    }),
    rounds: metrics.histogram({ name: 'builder_round_seconds', help: 'The time to fill a block once.' }),
  }
}
