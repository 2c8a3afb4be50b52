import { serial } from 'redoubt/module'
import { type Gateway, msToCutoff, spokenSlots } from './gateway.js'

const TIMEOUT_MS = 3000

/** Slots that are another gateway's, by their proposer. A delegation cannot be withdrawn, so they are not asked for again. */
const foreign = new Map<number, string>()

/** Two relays can tell of one slot at once, and the second must not wipe the page of the first. */
const inTurn = serial()

/** Opens each coming slot that its proposer has delegated to this gateway's keys. */
export async function findDelegations(gateway: Gateway): Promise<void> {
  const { context, book, lookahead, relays } = gateway
  const { identity } = gateway.keys
  await lookahead.refresh()
  for (const slot of foreign.keys()) if (slot <= lookahead.current) foreign.delete(slot)
  const asking = relays.map(async (relay) => {
    for (const [slot, proposer] of spokenSlots(gateway)) {
      const page = book.pages.get(slot)
      // A page whose proposer has lost the slot stays if it has promises.
      const isKnown =
        foreign.get(slot) === proposer ||
        (page && (page.delegation.message.proposer === proposer || page.promises.length > 0))
      if (isKnown || msToCutoff(gateway, slot) <= 0) continue
      const signed = await relay.delegation(context.settings.chain, slot, proposer, performance.now() + TIMEOUT_MS)
      if (!signed) continue
      if (signed.message.delegate !== identity.delegate || signed.message.committer !== identity.committer)
        foreign.set(slot, proposer)
      else await inTurn(() => (book.pages.get(slot) === page ? book.open(signed) : undefined))
    }
  })
  for (const outcome of await Promise.allSettled(asking)) if (outcome.status === 'rejected') throw outcome.reason
}
