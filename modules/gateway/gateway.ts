import { type ConstraintsApi, FABRIC_FORKS, forkProblem, type Lookahead } from 'redoubt/ethereum'
import type { Context, Hex } from 'redoubt/module'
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
export function startOf({ context }: Gateway, slot: number): number {
  const { genesisTime, slotSeconds } = context.settings.chain
  return (genesisTime + slot * slotSeconds) * 1000
}

/** Zero or less once the slot takes no more requests. */
export function msToCutoff(gateway: Gateway, slot: number): number {
  const { settings, clock } = gateway.context
  if (settings.close_when_announced && slot <= (gateway.lookahead.announced?.slot ?? -1)) return 0
  return startOf(gateway, slot) - settings.cutoff_ms - clock.now()
}

/** The coming slots that are in a fork which the gateway speaks, in order. */
export function spokenSlots({ context, lookahead }: Gateway): [slot: number, proposer: Hex][] {
  return lookahead.upcoming.filter(([slot]) => !forkProblem(context.settings.chain, slot, FABRIC_FORKS))
}

/** The slots that take requests, in order. A proposer can lose its slot until the epoch before it ends. */
export function openSlots(gateway: Gateway): number[] {
  return spokenSlots(gateway).flatMap(([slot, proposer]) => {
    const page = gateway.book.pages.get(slot)
    return page?.delegation.message.proposer === proposer && !page.closed && msToCutoff(gateway, slot) > 0 ? slot : []
  })
}
