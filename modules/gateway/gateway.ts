import type { ConstraintsApi, Lookahead } from 'redoubt/ethereum'
import type { Context } from 'redoubt/module'
import type { Book } from './book.js'
import type { ChainState } from './chain-state.js'
import type { Keys } from './keys.js'
import type { GatewayMetrics } from './metrics.js'
import type { Screening } from './screening.js'
import type { Settings } from './settings.js'

/** What the gateway's parts share. */
export type Gateway = {
  readonly context: Context<Settings>
  readonly keys: Keys
  readonly book: Book
  readonly state: ChainState
  readonly lookahead: Lookahead
  readonly relays: readonly ConstraintsApi[]
  readonly metrics: GatewayMetrics
  readonly screening: Screening | undefined
}

/** In Unix milliseconds. */
export function startOf(
  {
    context: {
      settings: { chain },
    },
  }: Gateway,
  slot: number,
): number {
  return (chain.genesisTime + slot * chain.slotSeconds) * 1000
}

/** Zero or less once the slot takes no more requests. */
export function msToCutoff(gateway: Gateway, slot: number): number {
  const {
    context: { settings, clock },
    lookahead,
  } = gateway
  if (settings.close_when_announced && slot <= (lookahead.announced?.slot ?? -1)) return 0
  return startOf(gateway, slot) - settings.cutoff_ms - clock.now()
}

/** The slots that take requests, in order. A proposer can lose its slot until the epoch before it ends. */
export function openSlots(gateway: Gateway): number[] {
  return gateway.lookahead.upcoming.flatMap(([slot, proposer]) => {
    const page = gateway.book.pages.get(slot)
    return page?.delegation.message.proposer === proposer && !page.closed && msToCutoff(gateway, slot) > 0 ? slot : []
  })
}
