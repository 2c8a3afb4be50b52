// Asks the ordering module. It answers with one score an order, and so can neither forge nor split one.
import { CodedError, type Context } from 'redoubt/module'
import * as z from 'zod'
import type { BuilderMetrics } from '../metrics.js'
import type { Settings } from '../settings.js'
import type { Rank } from './ranking.js'

/** The module's own words could quote an order, so only these are logged. */
const CAUSES: Readonly<Record<string, string>> = {
  CALL_TIMEOUT: 'did not answer within timeout_ms',
  MODULE_UNAVAILABLE: 'is not running',
  SERVICE_UNKNOWN: 'has no service named rank',
  REPLY_INVALID: 'did not give one bigint or null for each order',
}

const replySchema = z.object({ scores: z.array(z.union([z.bigint(), z.int().transform(BigInt), z.null()])) })

export function orderingService({ bus, log, settings }: Context<Settings>, metrics: BuilderMetrics): Rank {
  let said: string | undefined
  return async (request) => {
    if (!settings.ordering) return undefined
    const { module, timeout_ms: timeoutMs, on_failure } = settings.ordering
    try {
      const { data } = replySchema.safeParse(await bus.call(`${module}.rank`, request, { timeoutMs }))
      if (data?.scores.length !== request.orders.length) throw new CodedError('REPLY_INVALID', 'It is not a ranking.')
      metrics.rankings.inc({ result: 'ok' })
      said = undefined
      return data.scores
    } catch (error) {
      metrics.rankings.inc({ result: 'failed' })
      const { code } = Object(error)
      const message = `The ordering module ${module} ${Object.hasOwn(CAUSES, code) ? CAUSES[code] : 'failed'}.`
      if (on_failure === 'stop') throw new CodedError('ORDERING_FAILED', message)
      if (message !== said) log.warn(`${message} The builder's own sort takes its place.`)
      said = message
      return undefined
    }
  }
}
