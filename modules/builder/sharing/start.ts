import type { Context, Hex } from 'redoubt/module'
import type { Intake } from '../orders/intake.js'
import type { Pool } from '../orders/pool.js'
import { type Request, takerFor } from '../orders/requests.js'
import type { Settings } from '../settings.js'
import { Gossip } from './gossip.js'
import { Journal } from './journal.js'
import { Ledger } from './request-log.js'

/** Takes a sender's request, and gives the hash of its bundle or transaction. */
export type Accept = (request: Request) => Promise<Hex>

/** What others took can be judged only once `hasHead` has resolved. */
export async function startSharing(
  context: Context<Settings>,
  { intake, pool, hasHead }: { intake: Intake; pool: Pool; hasHead: Promise<unknown> },
): Promise<Accept> {
  const { settings, network } = context
  const take = takerFor(settings, intake)
  if (!settings.share_orders && !settings.store_orders) return async (request) => (await take(request)).hash
  const journal = settings.store_orders ? new Journal(context) : undefined
  const ledger = new Ledger(take, pool, journal)
  const stored = (await journal?.read()) ?? []
  let isWaiting = true
  const ready = hasHead.then(async () => {
    isWaiting = false
    for (const passed of stored.splice(0)) await ledger.adopt(passed, true)
  })
  if (settings.share_orders) {
    const gossip = new Gossip(context, ledger)
    network.peers((socket) => void gossip.meet(socket, ready))
  }
  // A replacement must not be stamped before those that it follows are back.
  return async (request) => {
    if (!isWaiting) await ready
    return ledger.accept(request)
  }
}
