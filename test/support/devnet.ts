// A devnet whose slots end by hand, with what a searcher needs to use it.
import { readFileSync } from 'node:fs'
import { createAttestedFetch } from 'redoubt/attestation'
import { startDevnet } from 'redoubt/devnet'
import { verifyBlock } from 'redoubt/flashtestation'
import { createPublicClient, http, keccak256, toBytes, toHex } from 'viem'
import { afterAll, expect, onTestFinished } from 'vitest'
import { decodeTransaction } from '../../ethereum/execution/transactions.js'
import { eventually } from './enclaves.js'
import { ALLOC, accountOf, signatureHeader, signed } from './orders.js'

const WITHDRAWN = ['cancelled', 'replaced', 'evicted']

/** A searcher's calls to a builder. */
export function ordersClient(url, send) {
  const post = async (body, headers) => {
    return (await send(url, { method: 'POST', headers, body })).json()
  }
  const call = async (signer, method, param) => {
    const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params: [param] })
    const { result, error } = await post(
      body,
      signer ? { 'x-flashbots-signature': await signatureHeader(signer, body) } : {},
    )
    if (error) throw Object.assign(new Error(error.message), { code: error.code })
    return result
  }
  const tracked = (signer, bundleHash, hashes) => ({
    hashes,
    bundleHash,
    status: () => call(signer, 'redoubt_bundleStatus', { bundleHash }),
  })
  return {
    post,
    call,
    async send(signer, txs, terms) {
      const raws = await Promise.all(txs)
      const { bundleHash } = await call(signer, 'eth_sendBundle', { txs: raws, ...terms })
      // A blob transaction's hash leaves out its sidecar.
      const hashes = raws.map((raw) => decodeTransaction(toBytes(raw)).transaction.hash)
      return tracked(signer, bundleHash, hashes)
    },
    async sendRaw(sender, raw) {
      const hash = await call(undefined, 'eth_sendRawTransaction', await raw)
      return tracked(sender, hash, [hash])
    },
  }
}

/** The caller closes it. */
export async function openDevnet({ builder, alloc, funded = [], ...options } = {}) {
  const logs = []
  const log = { write: (line) => logs.push(JSON.parse(line)) }
  const devnet = await startDevnet({
    manual: true,
    alloc: {
      ...ALLOC,
      ...alloc,
      ...Object.fromEntries(funded.map(({ address }) => [address, { balance: toHex(10n ** 21n) }])),
    },
    log,
    logLevel: 'debug',
    builderSettings: () => builder,
    ...options,
  })
  const { endpoints, workloadId, chainId, contracts } = devnet
  const checks = { workloadId, trustRoot: readFileSync(devnet.trustRoot) }
  const attested = createAttestedFetch({ ...checks, listener: 'builder.orders' })
  const control = createAttestedFetch(checks)
  const node = createPublicClient({ transport: http(endpoints.rpc), cacheTime: 0, pollingInterval: 50 })
  /** Waits until the builder has tried these orders, and the relay's best bid agrees with what became of each. */
  const untilBid = (...orders) =>
    eventually(async () => {
      expect(devnet.bestBid(), "the relay's bid").toBeDefined()
      const statuses = await Promise.all(orders.map((order) => order.status()))
      const { transactions } = devnet.bestBid()
      const isBid = (hash) => transactions.includes(hash)
      for (const [at, { status, reason }] of statuses.entries()) {
        const name = `order ${at}, which is ${status}`
        if (status === 'pending') expect(reason, `why ${name}, is left out`).toBeDefined()
        if (status === 'bid') expect(orders[at].hashes.some(isBid), `whether the relay has ${name}`).toBe(true)
        if (WITHDRAWN.includes(status))
          expect(orders[at].hashes.every(isBid), `whether the relay has ${name}`).toBe(false)
      }
    })
  return {
    ...devnet,
    logs,
    node,
    untilBid,
    ...ordersClient(endpoints['builder.orders'], endpoints['builder.orders'].startsWith('https') ? attested : fetch),
    users: devnet.accounts.map(({ privateKey }) => accountOf(privateKey)),
    metrics: async () => (await control(`${endpoints.control}/metrics`)).text(),
    /** Kills a module, and waits until it runs again. */
    async restart(name) {
      const { restarts } = devnet.enclave.health().modules[name]
      process.kill(logs.findLast(({ module, pid }) => module === name && pid).pid, 'SIGKILL')
      await eventually(() =>
        expect(devnet.enclave.health().modules[name]).toMatchObject({ state: 'running', restarts: restarts + 1 }),
      )
    },
    verify: (block) => verifyBlock(block, { rpcUrl: endpoints.rpc, workloadId, policyAddress: contracts.policy }),
    /** `ahead` counts from the sender's next nonce. */
    async tx(from, { ahead = 0, ...fields } = {}) {
      return signed(from, { chainId, nonce: (await node.getTransactionCount(from)) + ahead, ...fields })
    },
    /** Ends the slot after `untilBid`, and gives the block once the builder has moved on to the next slot. */
    async nextBlock(...orders) {
      await untilBid(...orders)
      const block = await devnet.propose()
      expect(block.value).toBeGreaterThan(0n)
      await untilBid()
      return { ...block, hashes: block.envelope.executionPayload.transactions.map((raw) => keccak256(raw)) }
    },
    async close() {
      await Promise.all([attested.close(), control.close()])
      await devnet.close()
    },
  }
}

/** The same, closed when the test ends. */
export async function bootDevnet(options) {
  const devnet = await openDevnet(options)
  onTestFinished(devnet.close)
  return devnet
}

/**
 * One devnet for all the tests of a file, closed after the last. Await it at the top of the file. A start costs as much
 * as twenty blocks, so tests that need no settings of their own share one, and each leaves no order waiting.
 */
export async function shareDevnet(options, open = openDevnet) {
  const devnet = await open(options)
  afterAll(devnet.close)
  return devnet
}

/** The number after a metric's name and first labels, or 0 if there is no such line. */
export function valueIn(metrics, start) {
  return Number(
    metrics
      .split('\n')
      .find((line) => line.startsWith(start))
      ?.split(' ')
      .at(-1) ?? 0,
  )
}

export async function gainOf(node, address, number) {
  const [before, after] = await Promise.all(
    [number - 1, number].map((at) => node.getBalance({ address, blockNumber: BigInt(at) })),
  )
  return after - before
}
