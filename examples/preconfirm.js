// Gets a promise from the devnet's gateway, and waits to see it kept.
// Usage: npx redoubt dev --json > dev.jsonl &  and, once it has a line:  node examples/preconfirm.js dev.jsonl
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { checkCommitment, connectGateway } from 'redoubt/commitments'
import { signTransaction } from 'redoubt/ethereum'
import { fromHex, toHex } from 'redoubt/module'

const GWEI = 10n ** 9n

const { endpoints, workloadId, trustRoot, chainId, accounts } = JSON.parse(
  readFileSync(process.argv[2], 'utf8').split('\n')[0],
)
const gateway = await connectGateway(endpoints['gateway.api'], { workloadId, trustRoot: readFileSync(trustRoot) })

// Any wallet library can make the signed transaction. This one needs nothing installed but Redoubt.
const [sender, receiver] = accounts
const call = { jsonrpc: '2.0', id: 1, method: 'eth_getTransactionCount', params: [sender.address, 'latest'] }
const { result: nonce } = await (await fetch(endpoints.rpc, { method: 'POST', body: JSON.stringify(call) })).json()
const payment = { to: receiver.address, nonce: BigInt(nonce), value: 0n, data: new Uint8Array() }
const fees = { gasLimit: 21_000n, maxFee: 100n * GWEI, maxTip: GWEI }
const transaction = toHex(signTransaction({ ...payment, ...fees }, BigInt(chainId), fromHex(sender.privateKey)).raw)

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
