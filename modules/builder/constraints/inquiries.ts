// Tells a gateway in this enclave whether what it would promise breaks an assertion.
import { type SlotAttributes, ZERO_HASH } from 'redoubt/ethereum'
import type { Answer, gatewayContract, Inquiry } from 'redoubt/gateway'
import { type ClientOf, subscribe } from 'redoubt/module'
import { forkAtTime } from '../forks.js'
import { type SimulationParts, simulationAfter } from '../orders/simulations.js'
import type { Settings } from '../settings.js'
import { readConstraint } from './constrained-transaction.js'

type Gateway = Pick<ClientOf<typeof gatewayContract>, 'inquiries' | 'answer'>
type InquirySettings = Pick<Settings, 'promise_or_assertion' | 'order_ms'>

export async function answerInquiries(
  gateway: Gateway,
  settings: InquirySettings,
  parts: SimulationParts,
): Promise<void> {
  // A gateway that would not ask refuses this, and so stops the start.
  await gateway.answer({ id: 0, findings: undefined })
  void subscribe(gateway.inquiries, (inquiry) => {
    void findingsOf(inquiry, settings, parts)
      .catch(() => undefined)
      .then((findings) => gateway.answer({ id: inquiry.id, findings }))
      .catch(() => {})
  })
}

async function findingsOf(
  { id, promises, isClosing }: Inquiry,
  { promise_or_assertion, order_ms }: InquirySettings,
  parts: SimulationParts,
): Promise<Answer['findings']> {
  if (!parts.next.spokenFork) return undefined
  if (isClosing && promise_or_assertion === 'promise') return promises.map(() => ({}))
  const transactions = promises.map((promise) => readConstraint(promise).transaction)
  return parts.queue.run(String(id), async (engine) => {
    const { env: likely, assertionSet } = await simulationAfter(parts, 'latest')
    const event = parts.next.announced
    const announced: Partial<SlotAttributes> = event?.parentHash === likely.parentHash ? event : {}
    const {
      prevRandao = likely.prevRandao,
      timestamp = likely.timestamp,
      parentBeaconBlockRoot = ZERO_HASH,
    } = announced
    const fork = forkAtTime(parts.view.chain, timestamp).execution
    const env = { ...likely, fork, prevRandao, timestamp: BigInt(timestamp) }
    return assertionSet && engine.screen({ env, parentBeaconBlockRoot, order_ms }, transactions, assertionSet)
  })
}
