import type { Metrics } from 'redoubt/module'
import { type Counter, gaugeOf } from 'redoubt/module'

export type GatewayMetrics = {
  readonly requests: Counter<'result'>
  readonly posts: Counter<'relay' | 'result'>
  readonly closed: Counter<'outcome'>
}

export function createMetrics(metrics: Metrics, openSlots: () => number): GatewayMetrics {
  gaugeOf(metrics, 'gateway_open_slots', 'Delegated slots that take requests.', openSlots)
  const counter = (name: string, help: string, ...labelNames: string[]) => metrics.counter({ name, help, labelNames })
  return {
    requests: counter('gateway_requests_total', 'Requests for a commitment: ok, or the code of the refusal.', 'result'),
    posts: counter('gateway_posts_total', "Attempts to give a relay a slot's constraints.", 'relay', 'result'),
    closed: counter('gateway_promises_total', 'Promises of closed slots: posted, void or unposted.', 'outcome'),
  }
}
