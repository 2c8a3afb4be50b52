// Asks the ordering module. It answers with one score an order, and so can neither forge nor split one.
import { CodedError, type Context, clientOf, codeOf, logOnce } from 'redoubt/module'
import { orderingContract } from '../contract.js'
import type { BuilderMetrics } from '../metrics.js'
import type { Settings } from '../settings.js'
import type { Rank } from './ranking.js'

/** The module's own words could quote an order, and so could those about its reply. Only these are logged. */
const CAUSES: ReadonlyMap<string | undefined, string> = new Map([
  ['CALL_TIMEOUT', 'did not answer within timeout_ms'],
  ['MODULE_UNAVAILABLE', 'is not running'],
  ['SERVICE_UNKNOWN', 'has no service named rank'],
  ['REPLY_INVALID', 'did not give one bigint or null for each order'],
])

export function orderingService(
  { bus, log }: Pick<Context, 'bus' | 'log'>,
  ordering: Settings['ordering'],
  rankings: BuilderMetrics['rankings'],
): Rank {
  if (!ordering) return async () => undefined
  const client = clientOf(orderingContract, bus, ordering.module)
  const outage = logOnce((problem) => log.warn(`${problem} The builder's own sort takes its place.`))
  return async (request) => {
    try {
      const { scores } = await client.rank(request, { timeoutMs: ordering.timeout_ms })
      if (scores.length !== request.orders.length) throw new CodedError('REPLY_INVALID', 'It is not a ranking.')
      rankings.inc({ result: 'ok' })
      outage.clear()
      return scores
    } catch (error) {
      rankings.inc({ result: 'failed' })
      const problem = `The ordering module ${ordering.module} ${CAUSES.get(codeOf(error)) ?? 'failed'}.`
      if (ordering.on_failure === 'stop') throw new CodedError('ORDERING_FAILED', problem)
      outage.report(problem)
      return undefined
    }
  }
}
