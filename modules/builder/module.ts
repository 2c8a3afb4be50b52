import { setTimeout as sleep } from 'node:timers/promises'
import { Outbox } from 'redoubt/archive'
import {
  addressOf,
  followAttributes,
  JsonClient,
  NodeClient,
  readPrivateKey,
  type SlotAttributes,
  ZERO_ADDRESS,
} from 'redoubt/ethereum'
import { CodedError, type Context, defineModule, type Hex, reasonOf } from 'redoubt/module'
import type { Assertion } from './assertions/assertion-set.js'
import { type Assertions, startAssertions } from './assertions/start.js'
import { Relay } from './bidding/relays.js'
import { type BuilderParts, SlotJob } from './bidding/slot-job.js'
import { ChainView } from './chain-view.js'
import { answerInquiries } from './constraints/inquiries.js'
import { GatewayPromises } from './constraints/promises.js'
import { COINBASE_SECRET } from './contract.js'
import { type Engine, startEngine } from './engine/engine.js'
import { NodeState } from './engine/node-state.js'
import { createMetrics } from './metrics.js'
import { orderingService } from './ordering/service.js'
import { createOrdersApi } from './orders/api.js'
import { EngineQueue } from './orders/engine-queue.js'
import { Intake } from './orders/intake.js'
import { followMempool } from './orders/mempool.js'
import { Pool } from './orders/pool.js'
import { bundleRecord } from './records.js'
import { type Settings, settingsSchema } from './settings.js'
import { startSharing } from './sharing/start.js'

const RETRY_MS = 1000

let outbox: Outbox

/** A node of another chain stops the start. One that is down may come back, and is waited for meanwhile. */
async function meetNode({ context: { log, settings }, node, view, engine }: BuilderParts): Promise<void> {
  const meet = async (): Promise<void> => {
    const [id, latest] = await Promise.all([node.call<Hex>('eth_chainId'), view.block('latest')])
    if (BigInt(id) !== settings.chain.id)
      throw new CodedError('SETTINGS_INVALID', `The node is on chain ${BigInt(id)}; expected ${settings.chain.id}.`)
    if (latest) view.setHead(latest)
    await engine.warmUp({ chainId: settings.chain.id, fork: view.head.fork })
  }
  const retry = (error: CodedError): void => {
    if (!error.code.startsWith('NODE_')) throw error
    void sleep(RETRY_MS).then(meet).catch(retry)
  }
  await meet().catch((error: CodedError) => {
    retry(error)
    log.warn(`Orders are refused for now. ${reasonOf(error)}`)
  })
}

/** Each event for another slot or parent ends the job before it. Jobs share the engine, so they run one after another. */
function followSlots(parts: BuilderParts, onSlot: (event: SlotAttributes) => void): void {
  const { settings, log } = parts.context
  let job: SlotJob | undefined
  const byParent = new Map<Hex, SlotJob>()
  let running = Promise.resolve()
  parts.pool.onChange = () => job?.wake()
  parts.promises.onChange = () => job?.wake()
  followAttributes(settings.beacon_url, parts.client, log, (event: SlotAttributes) => {
    if (job?.event.slot === event.slot && job.event.parentHash === event.parentHash) return
    job?.stop()
    onSlot(event)
    if (job?.event.slot !== event.slot) byParent.clear()
    const next = new SlotJob(parts, event, byParent.get(event.parentHash))
    byParent.set(event.parentHash, next)
    job = next
    running = running.then(() => (job === next ? next.run() : undefined))
  })
}

async function start(context: Context<Settings>): Promise<void> {
  const { settings, network, bus, log, secrets } = context
  outbox = new Outbox(context.clock)
  const node = new NodeClient(settings.node_url, network)
  const client = new JsonClient(network)
  const pool = new Pool(settings)
  const view = new ChainView(settings.chain, node)
  const state = new NodeState(node)
  const metrics = createMetrics(context.metrics, pool)
  const newEngine = (): Engine =>
    startEngine({
      read: (blockHash, keys) => state.read(blockHash, keys),
      assertion: (id): Assertion => (assertions as Assertions).registry.assertion(id),
      rank: orderingService(context, metrics),
      prove: (request) =>
        bus.call<Hex>(`${settings.flashtestation}.prove`, request).catch((error: unknown) => {
          throw new CodedError('PROOF_REFUSED', `No proof can be made: ${reasonOf(error)}`)
        }),
    })
  const engine = newEngine()
  const load = (code: Uint8Array): Promise<Assertion> => engine.loadAssertion(settings.chain.id, code)
  const assertions: Assertions | undefined = await startAssertions(context, { node, view, client, load })
  let coinbaseKey: Uint8Array | undefined
  await secrets.watch(COINBASE_SECRET, (value) => {
    coinbaseKey = readPrivateKey(value, COINBASE_SECRET)
    return `it is the account ${addressOf(coinbaseKey)}`
  })
  const relays = settings.relays.map((relay) => new Relay(relay, { client, log, metrics, outbox }))
  pool.onSettled = (settled) => settled.order.isLone || outbox.add(bundleRecord(settled))
  const sidecars = new EngineQueue(newEngine)
  const parts: BuilderParts = {
    client,
    promises: new GatewayPromises(context),
    checkSidecar: (sidecar, version) => sidecars.run('constraints', (engine) => engine.checkSidecar(sidecar, version)),
    context,
    node,
    view,
    state,
    pool,
    relays,
    metrics,
    engine,
    assertions,
    outbox,
    coinbaseKey: () => coinbaseKey,
  }
  await meetNode(parts)

  const coinbase = (): Hex => (coinbaseKey ? addressOf(coinbaseKey) : ZERO_ADDRESS)
  const simulations = { view, queue: new EngineQueue(newEngine), coinbase, registry: assertions?.registry }
  let announced: SlotAttributes | undefined
  if (assertions && settings.gateway)
    await answerInquiries(context, { ...simulations, queue: new EngineQueue(newEngine) }, () => announced)
  const intake = new Intake({
    chainId: settings.chain.id,
    pool,
    head: () => view.head,
    checkSidecar: (owner, sidecar, version) => sidecars.run(owner, (engine) => engine.checkSidecar(sidecar, version)),
  })
  followSlots(parts, (event) => {
    announced = event
  })
  if (settings.mempool) void followMempool(node, intake, log)
  const accept = await startSharing(context, { intake, pool, hasHead: view.hasHead })
  network.listen('orders', createOrdersApi(context, { accept, pool, simulations, metrics }))
}

export default defineModule<Settings>({
  name: 'builder',
  settings: settingsSchema,
  services: { records: (cursor) => outbox.read(cursor) },
  start,
})
