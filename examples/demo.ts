// `npm start`: searchers send bundles to a simulated enclave over attested TLS, and a verifier checks each block.
import { randomUUID } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { attestEndpoint, createAttestedFetch } from 'redoubt/attestation'
import type { BundleStatus } from 'redoubt/builder'
import { type DevAccount, startDevnet } from 'redoubt/devnet'
import { keccak, signDigest, signTransaction } from 'redoubt/ethereum'
import { verifyBlock } from 'redoubt/flashtestation'
import { fromHex, type Hex, toHex } from 'redoubt/module'

const BLOCKS = 3
const GWEI = 10n ** 9n
/** Creation code that does nothing but revert. */
const REVERT = '0x5f5ffd'

const sandbox = !process.argv.includes('--no-sandbox')
const devnet = await startDevnet({ manual: true, sandbox, logLevel: 'error' })
const { workloadId, endpoints, chainId, contracts } = devnet
const checks = { workloadId, trustRoot: await readFile(devnet.trustRoot), allowNoSandbox: !sandbox }
const attested = createAttestedFetch({ ...checks, listener: 'builder.orders' })
const [trader, rival, careless, hesitant] = devnet.accounts as [DevAccount, DevAccount, DevAccount, DevAccount]

const requestOf = (method: string, ...params: unknown[]): string =>
  JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })

/** What a wallet's `signMessage` gives for the body's hash, as text. */
function signatureOf({ address, privateKey }: DevAccount, body: string): string {
  const message = toHex(keccak(Buffer.from(body)))
  const digest = keccak(Buffer.from(`\x19Ethereum Signed Message:\n${message.length}${message}`))
  const { signature, parity } = signDigest(digest, fromHex(privateKey))
  return `${address}:${toHex(Uint8Array.of(...signature, 27 + parity))}`
}

async function call<Result>(searcher: DevAccount, method: string, param: object): Promise<Result> {
  const body = requestOf(method, param)
  const headers = { 'x-flashbots-signature': signatureOf(searcher, body) }
  return resultOf(await attested(endpoints['builder.orders'], { method: 'POST', headers, body }))
}

async function resultOf<Result>(response: Response): Promise<Result> {
  const { result, error } = (await response.json()) as { result: Result; error?: { message: string } }
  if (error) throw new Error(error.message)
  return result
}

/** Without `code` it is a payment of nothing to the sender. */
async function transaction(from: DevAccount, tipGwei: bigint, code?: Hex): Promise<Hex> {
  const body = requestOf('eth_getTransactionCount', from.address, 'latest')
  const nonce = BigInt(await resultOf<Hex>(await fetch(endpoints.rpc, { method: 'POST', body })))
  const message = { to: code ? undefined : from.address, nonce, value: 0n, data: fromHex(code ?? '0x') }
  const fees = { gasLimit: 100_000n, maxFee: 200n * GWEI, maxTip: tipGwei * GWEI }
  return toHex(signTransaction({ ...message, ...fees }, BigInt(chainId), fromHex(from.privateKey)).raw)
}

/** Four bundles for the next block. The first two want the same transaction of the trader's, so only one can land. */
async function sendBundles(): Promise<{ name: string; hashes: Hex[]; status(): Promise<BundleStatus> }[]> {
  const wanted = await transaction(trader, 1n)
  const replacementUuid = randomUUID()
  const bundles: [string, DevAccount, { txs: Hex[]; replacementUuid?: string }][] = [
    ['winning', rival, { txs: [wanted, await transaction(rival, 90n)] }],
    ['losing', careless, { txs: [wanted, await transaction(careless, 30n)] }],
    ['reverting', careless, { txs: [await transaction(careless, 120n, REVERT)] }],
    ['cancelled', hesitant, { txs: [await transaction(hesitant, 150n)], replacementUuid }],
  ]
  const sent = bundles.map(async ([name, searcher, bundle]) => {
    const result = await call<{ bundleHash: Hex }>(searcher, 'eth_sendBundle', bundle)
    return {
      name,
      hashes: bundle.txs.map((raw) => toHex(keccak(fromHex(raw)))),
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
    console.log(`\nBlock ${number} pays the proposer ${Number(value) / 1e18} ETH`)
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
  await attested.close()
  await devnet.close()
}
