// At its cut-off, a slot's promises become one signed message, which every relay is given.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Constraints, ConstraintsApi, Signed } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { backOffMs, logOnce, reasonOf } from 'redoubt/module'
import type { Promised, SlotPage } from './book.js'
import { type Gateway, msToCutoff, startOf } from './gateway.js'
import { LIMITS } from './limits.js'
import { type Account, stillPossible } from './rules.js'

const POST_TIMEOUT_MS = 2000
const POST_RETRIES = { firstMs: 25, longestMs: 500 } as const
/** Less the time for posting, how long the node may take to say which promises are void. */
const CHECK_SHARE = 1 / 3

const handled = new WeakSet<SlotPage>()

/** Closes and posts those that are due. It also takes up what a former run left half done. */
export async function closeDueSlots(gateway: Gateway): Promise<void> {
  for (const [slot, page] of [...gateway.book.pages].sort(([a], [b]) => a - b)) {
    if (handled.has(page) || (!page.closed && msToCutoff(gateway, slot) > 0)) continue
    if (slot <= gateway.lookahead.current) {
      if (!Array.isArray(page.closed)) reportUnposted(gateway, slot, page.promises.length)
    } else void post(gateway, await close(gateway, slot, page))
    handled.add(page)
  }
}

/** Even with no promises, since that is how a proposer knows that none were withheld. */
async function close(gateway: Gateway, slot: number, page: SlotPage): Promise<Signed<Constraints>> {
  const { context, book, keys, metrics } = gateway
  if (!Array.isArray(page.closed)) {
    page.closed = 'closing'
    await Promise.allSettled(page.promises.map(({ written }) => written))
    const { cutoff_ms } = context.settings
    const leftMs = startOf(gateway, slot) - context.clock.now()
    // A slot that closes early also has the time until its cut-off.
    const earlyMs = Math.min(Math.max(0, leftMs - cutoff_ms), LIMITS.screeningMs)
    const patienceMs = earlyMs + Math.min(cutoff_ms, leftMs) * CHECK_SHARE
    const checked =
      page.promises.length === 0 ? [] : withoutVoid(gateway, slot, page, patienceMs / 2).catch(() => undefined)
    const possible =
      (await Promise.race([checked, sleep(Math.max(1, patienceMs), undefined, { ref: false })])) ?? page.promises
    await book.close(
      page,
      possible.map(({ commitment }) => commitment.message.requestHash),
    )
    const count = page.promises.length - possible.length
    metrics.closed.inc({ outcome: 'void' }, count)
    if (count > 0)
      context.log.warn('Promises are left out, as they have become impossible or would break an assertion', {
        slot,
        count,
      })
  }
  const kept = new Set<string>(page.closed)
  const constraints = page.promises
    .map(({ commitment }) => commitment.message)
    .filter(({ requestHash }) => kept.has(requestHash))
    .map(({ type, payload }) => ({ type, payload }))
  const { proposer, delegate } = page.delegation.message
  const { receivers } = context.settings
  // The proposer has to read them too, to check the proofs.
  return keys.signConstraints({
    proposer,
    delegate,
    slot,
    constraints,
    receivers: receivers.length > 0 ? [...new Set([...receivers, proposer])] : [],
  })
}

async function withoutVoid(gateway: Gateway, slot: number, page: SlotPage, screeningMs: number): Promise<Promised[]> {
  const { context, book, state, lookahead, screening } = gateway
  const parent = lookahead.announced?.slot === slot ? lookahead.announced.parentHash : undefined
  const head = await state.refresh(parent)
  // A block that has not come a third into its slot is taken as missed.
  const mayCome = (earlier: number): boolean =>
    !parent &&
    earlier > head.slot &&
    context.clock.now() < startOf(gateway, earlier) + (context.settings.chain.slotSeconds * 1000) / 3
  const senders = [...new Set(page.promises.map(({ from }) => from))]
  const before = senders.flatMap((from) => book.ofSender(from).filter((each) => each.slot < slot && mayCome(each.slot)))
  const accounts = await Promise.all(senders.map(async (from) => [from, await state.account(head, from)] as const))
  const states = new Map<Hex, Account>(accounts)
  const possible = stillPossible([...before, ...page.promises], states)
  const findings = await screening?.ask(
    possible.map(({ commitment }) => commitment.message),
    true,
    Math.max(1, screeningMs),
  )
  const allowed = possible.filter((_, at) => !findings?.[at]?.violation)
  return stillPossible(allowed, states).filter((each) => each.slot === slot)
}

async function post(gateway: Gateway, signed: Signed<Constraints>): Promise<void> {
  const { slot, constraints } = signed.message
  const taken = await Promise.all(gateway.relays.map((relay) => postTo(gateway, relay, signed)))
  if (!taken.includes(true)) return reportUnposted(gateway, slot, constraints.length)
  gateway.metrics.closed.inc({ outcome: 'posted' }, constraints.length)
}

/** Until the relay has them, or the slot has begun. */
async function postTo(
  { context: { log }, lookahead, metrics }: Gateway,
  relay: ConstraintsApi,
  signed: Signed<Constraints>,
): Promise<boolean> {
  const { slot, constraints } = signed.message
  const refusals = logOnce((problem) =>
    log.warn(`A slot's constraints were not taken by ${problem}`, { slot, relay: relay.id }),
  )
  for (let attempts = 1; slot > lookahead.current; attempts++) {
    const problem = await relay.constrain(signed, performance.now() + POST_TIMEOUT_MS).then(() => undefined, reasonOf)
    metrics.posts.inc({ relay: relay.id, result: problem ? 'failed' : 'ok' })
    if (!problem) {
      log[constraints.length > 0 ? 'info' : 'debug']('Constraints posted', {
        slot,
        relay: relay.id,
        count: constraints.length,
      })
      return true
    }
    refusals.report(problem)
    await sleep(backOffMs(attempts, POST_RETRIES))
  }
  return false
}

function reportUnposted({ context, metrics }: Gateway, slot: number, count: number): void {
  metrics.closed.inc({ outcome: 'unposted' }, count)
  if (count > 0)
    context.log.error('A slot began before any relay had its constraints, so its promises may be broken', {
      slot,
      count,
    })
}
