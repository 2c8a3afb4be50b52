// Gets a promise from the devnet's gateway, and waits to see it kept.
// Usage: npx redoubt dev --json > dev.jsonl &  and, once it has a line:  node examples/preconfirm.js dev.jsonl
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { checkCommitment, connectGateway } from 'redoubt/commitments'
import { createPublicClient, http, parseGwei } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'

const { endpoints, workloadId, trustRoot, chainId, accounts } = JSON.parse(
  readFileSync(process.argv[2], 'utf8').split('\n')[0],
)
const gateway = await connectGateway(endpoints['gateway.api'], { workloadId, trustRoot: readFileSync(trustRoot) })

const sender = privateKeyToAccount(accounts[0].privateKey)
const nonce = await createPublicClient({ transport: http(endpoints.rpc) }).getTransactionCount(sender)
const fees = { maxFeePerGas: parseGwei('100'), maxPriorityFeePerGas: parseGwei('1') }
const transaction = await sender.signTransaction({ chainId, nonce, to: accounts[1].address, gas: 21_000n, ...fees })

// The nearest slot may close before the request arrives.
const [, slot] = await gateway.slots()
const receipt = await gateway.commit({ slot, transaction, slasher: `0x${'51'.repeat(20)}` })
await gateway.close()
console.log(`${receipt.transactionHash} is promised for slot ${slot}`)

let outcome = { status: 'pending' }
while (outcome.status === 'pending')
  outcome = await sleep(250).then(() => checkCommitment(receipt, { rpcUrl: endpoints.rpc }))
console.log(outcome)
process.exitCode = outcome.status === 'kept' ? 0 : 2
