import type { Context, Hex } from 'redoubt/module'
import type { Intake } from '../orders/intake.js'
import type { Pool } from '../orders/pool.js'
import { type OrderRequest, takerFor } from '../orders/requests.js'
import type { Settings } from '../settings.js'
import { Gossip } from './gossip.js'
import { Journal } from './journal.js'
import { RequestLog } from './request-log.js'

/** Takes a sender's request, and gives the hash of its bundle or transaction. */
export type Accept = (request: OrderRequest) => Promise<Hex>

/** What others took can be judged only once `hasHead` has resolved. */
export async function startSharing(
  context: Context<Settings>,
  { intake, pool, hasHead }: { intake: Intake; pool: Pool; hasHead: Promise<unknown> },
): Promise<Accept> {
  const { settings, network } = context
  const take = takerFor(settings, intake)
  if (!settings.share_orders && !settings.store_orders) return async (request) => (await take(request)).hash
  const journal = settings.store_orders ? new Journal(context.store, context.log) : undefined
  const requestLog = new RequestLog(take, pool, context.clock, journal)
  const stored = (await journal?.read()) ?? []
  let isWaiting = true
  const ready = hasHead.then(async () => {
    isWaiting = false
    for (const packed of stored.splice(0)) await requestLog.adopt(packed, true)
  })
  if (settings.share_orders) {
    const gossip = new Gossip(context, requestLog)
    network.peers((socket) => void gossip.serve(socket, ready))
  }
  // A replacement must not be stamped before those that it follows are back.
  return async (request) => {
    if (!isWaiting) await ready
    return requestLog.accept(request)
  }
}
