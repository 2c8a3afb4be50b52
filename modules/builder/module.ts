import { Outbox } from 'redoubt/archive'
import {
  addressOfPrivateKey,
  BeaconClient,
  declareForks,
  ExecutionClient,
  HttpClient,
  readPrivateKey,
  ZERO_ADDRESS,
} from 'redoubt/ethereum'
import { gatewayContract } from 'redoubt/gateway'
import { type Context, clientOf, codeOf, defineModule, type Hex, subscribe } from 'redoubt/module'
import { signerContract } from 'redoubt/signer'
import type { Assertion } from './assertions/assertion-set.js'
import { type Assertions, startAssertions } from './assertions/start.js'
import { Prover } from './bidding/prover.js'
import { Relay } from './bidding/relays.js'
import { SlotJobs } from './bidding/slot-jobs.js'
import { setUpSlot } from './bidding/slot-setup.js'
import { ChainView } from './chain-view.js'
import { answerInquiries } from './constraints/inquiries.js'
import { SlotObligations } from './constraints/obligations.js'
import { GatewayPromises } from './constraints/promises.js'
import { ConstraintWatch } from './constraints/watch.js'
import { builderContract, COINBASE_SECRET } from './contract.js'
import { type Engine, startEngine } from './engine/engine.js'
import { NodeState } from './engine/node-state.js'
import { lastSpokenFork, SPOKEN_FORKS } from './forks.js'
import { HeadFollower } from './head-follower.js'
import { createMetrics } from './metrics.js'
import { NextBlock } from './next-block.js'
import { connectToNode } from './node-connection.js'
import { orderingService } from './ordering/service.js'
import { createOrdersApi } from './orders/api.js'
import { EngineQueue } from './orders/engine-queue.js'
import { Intake } from './orders/intake.js'
import { followMempool } from './orders/mempool.js'
import { Pool } from './orders/pool.js'
import { bundleRecord } from './records.js'
import { type Settings, settingsSchema } from './settings.js'
import { startSharing } from './sharing/start.js'

let outbox: Outbox

/** Gives a function for the latest key, which is undefined until one is provisioned. */
async function watchCoinbaseKey(secrets: Context['secrets']): Promise<() => Uint8Array | undefined> {
  let key: Uint8Array | undefined
  await secrets.watch(COINBASE_SECRET, (value) => {
    key = readPrivateKey(value, COINBASE_SECRET)
    return `it is the account ${addressOfPrivateKey(key)}`
  })
  return () => key
}

async function start(context: Context<Settings>): Promise<void> {
  const { settings, network, bus, clock, health, log } = context
  const { chain } = settings
  declareForks(context, chain, SPOKEN_FORKS)
  outbox = new Outbox(clock)
  const pool = new Pool(settings)
  pool.onSettled = (settled) => settled.order.isLone || outbox.add(bundleRecord(settled))
  const metrics = createMetrics(context.metrics, pool)

  // The nodes, the relays and the other modules.
  const node = new ExecutionClient(settings.node_url, network)
  const client = new HttpClient(network)
  const relays = settings.relays.map(
    (relay) => new Relay(relay, { client, log, submissions: metrics.submissions, outbox }),
  )
  const signer = clientOf(signerContract, bus, settings.signer)
  const gateway = settings.gateway === undefined ? undefined : clientOf(gatewayContract, bus, settings.gateway)
  const prover =
    settings.flashtestation === false
      ? undefined
      : new Prover(bus, settings.flashtestation, log, settings.allow_unproven_blocks)

  // The chain.
  const view = new ChainView(chain, node)
  const state = new NodeState(node)
  const next = new NextBlock(chain, clock)
  const heads = new HeadFollower(node, log, (head, unseen) => {
    next.setHead(head)
    state.follow(head)
    for (const { number, transactions } of unseen) pool.noteBlock(number, new Set(transactions))
  })

  // One engine builds. Each queue starts another when it is first used.
  const rank = orderingService(context, settings.ordering, metrics.rankings)
  const newEngine = (): Engine =>
    startEngine({
      read: (blockHash, keys) => state.read(blockHash, keys),
      assertion: (id): Assertion => (assertions as Assertions).registry.assertion(id),
      prove: (request) => (prover as Prover).prove(request),
      rank,
    })
  const engine = newEngine()
  const sidecars = new EngineQueue(newEngine)
  const load = (code: Uint8Array): Promise<Assertion> =>
    engine.loadAssertion({ chainId: chain.id, fork: lastSpokenFork(chain).execution }, code)
  const assertions: Assertions | undefined = await startAssertions(context, { node, client, load })
  const registry = assertions?.registry
  const coinbaseKey = await watchCoinbaseKey(context.secrets)
  const promises = new GatewayPromises()
  if (gateway) void subscribe(gateway.promises, (promise) => promises.add(promise))
  await connectToNode(node, chain.id, log, async (head) => {
    next.setHead(head)
    const fork = next.spokenFork
    if (fork) await engine.warmUp({ chainId: chain.id, fork: fork.execution })
  })

  const coinbase = (): Hex => {
    const key = coinbaseKey()
    return key ? addressOfPrivateKey(key) : ZERO_ADDRESS
  }
  const simulator = () => ({ view, next, registry, coinbase, queue: new EngineQueue(newEngine) })
  if (assertions && gateway) await answerInquiries(gateway, settings, simulator())

  // Bidding.
  const setupSources = { settings, clock, node, view, engine, relays, signer, prover, registry, coinbaseKey }
  const watchSources = { chain, relays: settings.relays, client, signer, log }
  const jobs = new SlotJobs({
    settings,
    clock,
    log,
    engine,
    pool,
    signer,
    persistent: assertions?.persistent,
    metrics,
    outbox,
    async setUp(event) {
      const parent = await heads.moveTo(event.parentHash)
      return setUpSlot(setupSources, event, parent).catch((error: unknown) => {
        if (codeOf(error) === 'FORK_UNSUPPORTED')
          pool.noteLeftOut(pool.ordersFor(parent.number + 1n), 'its block is in a fork that this builder lacks')
        throw error
      })
    },
    watchObligations({ slot, fork, duty, pubkey }, onChange) {
      const watch = new ConstraintWatch(watchSources, { slot, proposer: duty.pubkey, receiver: pubkey }, onChange)
      return new SlotObligations(slot, watch, promises, (sidecar) =>
        sidecars.run('constraints', (engine) => engine.checkSidecar(sidecar, fork.blobs.sidecarVersion)),
      )
    },
    // `declareForks` goes by the schedule and the clock. A slot can also show a fork that neither knows of.
    onForkProblem(problem) {
      if (problem) health.report('FORK_UNSUPPORTED', problem)
      else if (next.spokenFork) health.clear('FORK_UNSUPPORTED')
    },
  })
  pool.onChange = () => jobs.wake()
  promises.onChange = () => jobs.wake()
  new BeaconClient(settings.beacon_url, client).followAttributes(log, (event) => {
    next.announced = event
    jobs.announce(event)
  })

  // Orders.
  const intake = new Intake({
    chainId: chain.id,
    pool,
    clock,
    next,
    checkSidecar: (owner, sidecar, version) => sidecars.run(owner, (engine) => engine.checkSidecar(sidecar, version)),
  })
  if (settings.mempool) void followMempool(node, intake, log)
  const accept = await startSharing(context, { intake, pool, hasHead: next.isKnown })
  const simulations = simulator()
  network.listen('orders', createOrdersApi(settings, { accept, pool, simulations, requests: metrics.requests, log }))
}

export default defineModule({
  name: 'builder',
  settings: settingsSchema,
  contract: builderContract,
  services: { records: (cursor) => outbox.read(cursor) },
  start,
})
