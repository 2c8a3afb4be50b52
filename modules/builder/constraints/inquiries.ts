// Tells a gateway in this enclave whether what it would promise breaks an assertion.

import type { SlotAttributes } from 'redoubt/ethereum'
import { ZERO_HASH } from 'redoubt/ethereum'
import type { Answer, Inquiry } from 'redoubt/gateway'
import type { Context } from 'redoubt/module'
import { subscribe } from 'redoubt/module'
import { nextBlockAfter, type SimulationParts } from '../orders/simulations.js'
import type { Settings } from '../settings.js'
import { readConstraint } from './constrained-transaction.js'

/** `announced` gives the beacon node's latest word on the next block. */
export async function answerInquiries(
  { bus, settings }: Context<Settings>,
  parts: SimulationParts,
  announced: () => SlotAttributes | undefined,
): Promise<void> {
  const tell = (answer: Answer): Promise<unknown> => bus.call(`${settings.gateway}.answer`, answer)
  const findingsOf = async ({ id, promises, isClosing }: Inquiry): Promise<Answer['findings']> => {
    if (isClosing && settings.promise_or_assertion === 'promise') return promises.map(() => ({}))
    const transactions = promises.map((promise) => readConstraint(promise).transaction)
    return parts.queue.run(String(id), async (engine) => {
      const { env, assertionSet } = await nextBlockAfter(parts, 'latest')
      const event = announced()
      const next: Partial<SlotAttributes> = event?.parentHash === env.parentHash ? event : {}
      const { prevRandao = env.prevRandao, timestamp = env.timestamp, parentBeaconBlockRoot = ZERO_HASH } = next
      const terms = { env: { ...env, prevRandao, timestamp: BigInt(timestamp) }, parentBeaconBlockRoot }
      return assertionSet && engine.screen({ ...terms, order_ms: settings.order_ms }, transactions, assertionSet)
    })
  }
  // A gateway that would not ask refuses this, and so stops the start.
  await tell({ id: 0, findings: undefined })
  void subscribe<Inquiry>(bus, `${settings.gateway}.inquiries`, (inquiry) => {
    void findingsOf(inquiry)
      .catch(() => undefined)
      .then((findings) => tell({ id: inquiry.id, findings }))
      .catch(() => {})
  })
}
