import { setTimeout as sleep } from 'node:timers/promises'
import { Outbox } from 'redoubt/archive'
import {
  BeaconClient,
  blsPointWords,
  ConstraintsApi,
  declareForks,
  ExecutionClient,
  FABRIC_FORKS,
  HttpClient,
  Lookahead,
} from 'redoubt/ethereum'
import { type Context, defineModule, repeat } from 'redoubt/module'
import { createApi } from './api.js'
import { Book } from './book.js'
import { ChainState } from './chain-state.js'
import { closeDueSlots } from './closing.js'
import { gatewayContract } from './contract.js'
import { findDelegations } from './delegations.js'
import { type Gateway, msToCutoff, openSlots } from './gateway.js'
import { loadKeys } from './keys.js'
import { createMetrics } from './metrics.js'
import { requireScreening, Screening } from './screening.js'
import { type Settings, settingsSchema } from './settings.js'

const HEAD_POLL_MS = 500
const CLOSE_POLL_MS = 100
/** Requests that waited through a restart should find the nodes read, but a node that is down must not hold it up. */
const FIRST_READ_MS = 2000
/** A reorganisation can bring back a slot's promises. */
const SLOTS_BEHIND = 2

let outbox: Outbox
let gateway: Gateway

async function followHead(): Promise<void> {
  const { state, book, context } = gateway
  const { slot } = await state.refresh()
  await book.prune(slot - SLOTS_BEHIND, slot - context.settings.record_slots)
}

function msToNextCutoff(): number {
  const waits = [...gateway.book.pages].flatMap(([slot, { closed }]) => (closed ? [] : msToCutoff(gateway, slot)))
  return Math.min(CLOSE_POLL_MS, ...waits.filter((ms) => ms > 0))
}

async function start(context: Context<Settings>): Promise<void> {
  const { settings, network, store, log } = context
  // A receiver that is no key would otherwise fail only at a slot's cut-off.
  for (const receiver of settings.receivers) blsPointWords(receiver)
  declareForks(context, settings.chain, FABRIC_FORKS)
  outbox = new Outbox(context.clock)
  const client = new HttpClient(network)
  const book = new Book(store, outbox)
  const [keys] = await Promise.all([loadKeys(context), book.load()])
  let routines: (() => void)[] = []
  const wakeRoutines = (): void => {
    for (const wake of routines) wake()
  }
  gateway = {
    context,
    keys,
    book,
    screening: settings.check_assertions ? new Screening() : undefined,
    state: new ChainState(new ExecutionClient(settings.node_url, network), settings.chain),
    lookahead: new Lookahead(context, settings.chain, new BeaconClient(settings.beacon_url, client), wakeRoutines),
    relays: settings.relays.map((relay) => ConstraintsApi.at(relay, client)),
    metrics: createMetrics(context.metrics, () => openSlots(gateway).length),
  }
  await Promise.race([Promise.allSettled([gateway.state.refresh(), gateway.lookahead.refresh()]), sleep(FIRST_READ_MS)])
  routines = [
    repeat(log, 'A slot cannot be closed', msToNextCutoff, () => closeDueSlots(gateway)),
    repeat(log, "The chain's head cannot be read", () => HEAD_POLL_MS, followHead),
    repeat(
      log,
      'Delegations cannot be read',
      () => settings.poll_ms,
      () => findDelegations(gateway),
    ),
  ]
  network.listen('api', createApi(gateway))
}

export default defineModule({
  name: 'gateway',
  settings: settingsSchema,
  contract: gatewayContract,
  services: {
    records: (cursor) => outbox.read(cursor),
    identity: () => gateway.keys.identity,
    promises: (_, { signal }) => gateway.book.follow(signal),
    inquiries: (_, { signal }) => requireScreening(gateway.screening).inquiries(signal),
    answer: (answer) => requireScreening(gateway.screening).answer(answer),
  },
  start,
})
