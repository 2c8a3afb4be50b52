// `npm run soak -- MINUTES`: `redoubt dev` under orders, cancellations and commitments, with modules killed at random.
// It fails if anything that was acknowledged is lost.
import { spawn } from 'node:child_process'
import { randomInt, randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { createAttestedFetch } from 'redoubt/attestation'
import { checkCommitment, connectGateway } from 'redoubt/commitments'
import { createPublicClient, http, keccak256, parseEther, parseGwei, toHex } from 'viem'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { ROOT } from '../support/scratch.js'
import { median } from './measure.js'

const MINUTES = Number(process.argv[2] ?? 20)
const SEARCHERS = 80
const REQUESTERS = 20
const KILL_SECONDS = 15

const dev = spawn(process.execPath, [join(ROOT, 'dist/cli.js'), 'dev', '--port', '0', '--json', '--log-level', 'info'])
process.once('exit', () => dev.kill())
const pids = new Map()
const counts = {}
const count = (name) => (counts[name] = (counts[name] ?? 0) + 1)
createInterface(dev.stderr).on('line', (line) => {
  const { msg, module, pid } = line.startsWith('{') ? JSON.parse(line) : (console.error(line) ?? {})
  if (msg === 'Started') pids.set(module, pid)
})
const output = createInterface(dev.stdout)
const { endpoints, workloadId, trustRoot, chainId, accounts } = JSON.parse((await once(output, 'line'))[0])
let head = 0
output.on('line', (line) => (head = JSON.parse(line).number))
const checks = { workloadId, trustRoot: readFileSync(trustRoot) }
const attested = createAttestedFetch(checks)
const node = createPublicClient({ transport: http(endpoints.rpc), cacheTime: 0 })
const gateway = await connectGateway(endpoints['gateway.api'], checks)

const fees = { chainId, gas: 21_000n, maxFeePerGas: parseGwei('100'), maxPriorityFeePerGas: parseGwei('2') }
const payment = async (from) =>
  from.signTransaction({
    ...fees,
    to: from.address,
    value: BigInt(randomInt(1e9)),
    nonce: await node.getTransactionCount(from),
  })
const untilBlock = async (number) => {
  while (head < number) await sleep(100)
}
const hasLanded = (raw) => node.request({ method: 'eth_getTransactionReceipt', params: [keccak256(raw)] }).then(Boolean)
/** Undefined if there was no answer, or a refusal. */
async function call(url, method, params, signer?) {
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
  const headers = signer && {
    'x-flashbots-signature': `${signer.address}:${await signer.signMessage({ message: keccak256(toHex(body)) })}`,
  }
  return attested(url, { method: 'POST', body, headers })
    .then((reply) => reply.json())
    .catch(() => undefined)
}

const senders = Array.from({ length: SEARCHERS + REQUESTERS }, () => privateKeyToAccount(generatePrivateKey()))
const funder = privateKeyToAccount(accounts[0].privateKey)
for (const [nonce, { address }] of senders.entries())
  await node.sendRawTransaction({
    serializedTransaction: await funder.signTransaction({ ...fees, nonce, to: address, value: parseEther('1') }),
  })
while ((await node.getTransactionCount(funder)) < senders.length) await sleep(500)
const began = Date.now()
const end = began + MINUTES * 60_000

/** A bundle is lost if, before its block, the builder no longer knows of it. */
async function search(from) {
  const ask = (method, param) => call(endpoints['builder.orders'], method, [param], from)
  const raw = await payment(from)
  const blockNumber = head + randomInt(4, 9)
  const replacementUuid = randomUUID()
  const { bundleHash } = (await ask('eth_sendBundle', { txs: [raw], blockNumber, replacementUuid }))?.result ?? {}
  if (!bundleHash) return untilBlock(blockNumber + 1).then(() => count('bundles not acknowledged'))
  const isCancelling = randomInt(5) === 0
  const isCancelled =
    isCancelling && (await ask('eth_cancelBundle', { replacementUuid }))?.result === null && head < blockNumber - 1
  await untilBlock(blockNumber - 1)
  const status = (await ask('redoubt_bundleStatus', { bundleHash }))?.result?.status
  const isForgotten = status === 'unknown' && head < blockNumber && !isCancelling
  await untilBlock(blockNumber)
  const landed = await hasLanded(raw)
  if (isCancelled) return count(landed ? 'LOST cancellations' : 'cancellations kept')
  count(isForgotten ? 'LOST bundles' : landed ? 'bundles landed' : 'bundles missed')
}

const receipts = []
async function request(from) {
  const transaction = await payment(from)
  const receipt = await gateway
    .slots()
    .then((slots) => gateway.commit({ slot: slots[randomInt(1, 4)], transaction, slasher: from.address }))
    .catch(() => undefined)
  if (!receipt) return sleep(2000).then(() => count('commitments not acknowledged'))
  receipts.push(receipt)
  let status = 'pending'
  while (status === 'pending')
    ({ status } = await sleep(1000).then(() => checkCommitment(receipt, { rpcUrl: endpoints.rpc })))
  count(`commitments ${status}`)
}

async function kill() {
  await sleep(randomInt(KILL_SECONDS * 2000))
  const [module, pid] = [...pids][randomInt(pids.size)]
  pids.delete(module)
  process.kill(pid, 'SIGKILL')
  count(`kills of ${module}`)
}

const samples = []
async function sample() {
  await sleep(5000)
  const resident = (pid) => Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1]) / 1024
  samples.push({
    quarter: Math.min(3, Math.floor((4 * (Date.now() - began)) / (end - began))),
    ...Object.fromEntries([['host and chain', dev.pid], ...pids].map(([name, pid]) => [name, resident(pid)])),
  })
}

const loop = async (step) => {
  while (Date.now() < end) await step()
}
await Promise.all(
  [kill, sample, ...senders.map((from, at) => () => (at < SEARCHERS ? search : request)(from))].map(loop),
)
await sleep(5000)
for (const { commitment } of receipts) {
  const stored = await call(endpoints['gateway.api'], 'commitmentResult', [commitment.commitment.request_hash])
  count(stored?.result?.signature === commitment.signature ? 'commitments still served' : 'LOST commitments')
}

console.table({ blocks: head, ...Object.fromEntries(Object.entries(counts).sort()) })
const quarters = (name) =>
  [0, 1, 2, 3].map((at) => Math.round(median(samples.flatMap((each) => (each.quarter === at && each[name]) || []))))
console.log('Resident MiB, the median of each quarter')
console.table(Object.fromEntries(['host and chain', ...pids.keys()].map((name) => [name, quarters(name)])))
process.exit(Object.keys(counts).some((name) => name.startsWith('LOST')) ? 1 : 0)
