// `npm start`: searchers send bundles to a simulated enclave over attested TLS, and a verifier checks each block.
import { randomUUID } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { attestEndpoint, createAttestedFetch } from 'redoubt/attestation'
import type { BundleStatus } from 'redoubt/builder'
import { startDevnet } from 'redoubt/devnet'
import { verifyBlock } from 'redoubt/flashtestation'
import { createPublicClient, formatEther, type Hex, http, keccak256, parseGwei, toHex } from 'viem'
import { type PrivateKeyAccount, privateKeyToAccount } from 'viem/accounts'

const BLOCKS = 3
/** Creation code that does nothing but revert. */
const REVERT = '0x5f5ffd'

const sandbox = !process.argv.includes('--no-sandbox')
const devnet = await startDevnet({ manual: true, sandbox, logLevel: 'error' })
const { workloadId, endpoints, chainId, contracts } = devnet
const checks = { workloadId, trustRoot: await readFile(devnet.trustRoot), allowNoSandbox: !sandbox }
const fetch = createAttestedFetch({ ...checks, listener: 'builder.orders' })
const node = createPublicClient({ transport: http(endpoints.rpc) })
const [trader, rival, careless, hesitant] = devnet.accounts.map(({ privateKey }) =>
  privateKeyToAccount(privateKey),
) as PrivateKeyAccount[] as [PrivateKeyAccount, PrivateKeyAccount, PrivateKeyAccount, PrivateKeyAccount]

async function call<Result>(searcher: PrivateKeyAccount, method: string, param: object): Promise<Result> {
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params: [param] })
  const signature = `${searcher.address}:${await searcher.signMessage({ message: keccak256(toHex(body)) })}`
  const response = await fetch(endpoints['builder.orders'], {
    method: 'POST',
    headers: { 'x-flashbots-signature': signature },
    body,
  })
  const { result, error } = (await response.json()) as { result: Result; error?: { message: string } }
  if (error) throw new Error(error.message)
  return result
}

async function transaction(from: PrivateKeyAccount, tipGwei: string, data?: Hex): Promise<Hex> {
  const fees = { maxPriorityFeePerGas: parseGwei(tipGwei), maxFeePerGas: parseGwei('200'), gas: 100_000n }
  const nonce = await node.getTransactionCount({ address: from.address })
  return from.signTransaction({ chainId, nonce, ...fees, ...(data ? { data } : { to: from.address }) })
}

/** Four bundles for the next block. The first two want the same transaction of the trader's, so only one can land. */
async function sendBundles(): Promise<{ name: string; hashes: Hex[]; status(): Promise<BundleStatus> }[]> {
  const wanted = await transaction(trader, '1')
  const replacementUuid = randomUUID()
  const bundles: [string, PrivateKeyAccount, { txs: Hex[]; replacementUuid?: string }][] = [
    ['winning', rival, { txs: [wanted, await transaction(rival, '90')] }],
    ['losing', careless, { txs: [wanted, await transaction(careless, '30')] }],
    ['reverting', careless, { txs: [await transaction(careless, '120', REVERT)] }],
    ['cancelled', hesitant, { txs: [await transaction(hesitant, '150')], replacementUuid }],
  ]
  const sent = bundles.map(async ([name, searcher, bundle]) => {
    const result = await call<{ bundleHash: Hex }>(searcher, 'eth_sendBundle', bundle)
    return {
      name,
      hashes: bundle.txs.map((raw) => keccak256(raw)),
      status: () => call<BundleStatus>(searcher, 'redoubt_bundleStatus', result),
    }
  })
  return Promise.all(sent).finally(() => call(hesitant, 'eth_cancelBundle', { replacementUuid }))
}

async function until(isSo: () => Promise<boolean> | boolean): Promise<void> {
  for (const began = Date.now(); !(await isSo()); await new Promise((resolve) => setTimeout(resolve, 20))) {
    if (Date.now() - began > 60_000) throw new Error('The builder did not get there.')
  }
}

try {
  const { attestation } = await attestEndpoint(endpoints.control, checks)
  console.log(
    `A simulated TDX enclave proves the workload ${workloadId}\nwith these modules. No hardware protects it.\n`,
  )
  for (const { name, grants } of attestation.modules ?? []) {
    console.log(
      `  ${name.padEnd(15)} connects to ${grants.connect.length} hosts; calls ${grants.calls.join(', ') || 'nothing'}`,
    )
  }
  for (let count = 0; count < BLOCKS; count++) {
    const bundles = await sendBundles()
    const [winning, losing, reverting, cancelled] = bundles
    const isOffered = (hashes: Hex[] = []): boolean =>
      hashes.every((hash) => devnet.bestBid()?.transactions.includes(hash))
    // The slot ends once the builder has tried them all, so that the story is the same on any machine.
    await until(async () => Boolean((await losing?.status())?.reason && (await reverting?.status())?.reason))
    await until(() => isOffered(winning?.hashes) && !isOffered(cancelled?.hashes))
    const { number, value = 0n } = await devnet.propose()
    await until(async () => (await winning?.status())?.status === 'landed')
    const { builder, uncovered } = await verifyBlock(number, {
      rpcUrl: endpoints.rpc,
      workloadId,
      policyAddress: contracts.policy,
    })
    console.log(`\nBlock ${number} pays the proposer ${formatEther(value)} ETH`)
    for (const bundle of bundles) {
      const { status, reason = '' } = await bundle.status()
      console.log(
        `  ${bundle.name.padEnd(10)} ${status.padEnd(10)} ${reason.replace(/(0x\w{4})\w{36}/, '$1…')}`.trimEnd(),
      )
    }
    console.log(
      `  verified: built by that workload, with the key ${builder}; ${uncovered.length} transactions not covered`,
    )
  }
} finally {
  await fetch.close()
  await devnet.close()
}
