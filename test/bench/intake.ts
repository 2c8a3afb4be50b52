// Signed bundles into a running builder over HTTP, against recovering the same number of signatures and nothing else.
import assert from 'node:assert'
import { startDevnet } from 'redoubt/devnet'
import secp256k1 from 'secp256k1'
import { Pool } from 'undici'
import { toBytes } from 'viem'
import { keccak } from '../../ethereum/execution/keccak.js'
import { signDigest } from '../../ethereum/execution/secp256k1.js'
import { makeTransactions, signedRequest } from './builder-orders.js'
import { median, type Row } from './measure.js'

const ROUNDS = 5
const TRANSACTIONS = 2000
const CONNECTIONS = 16
const key = keccak(toBytes('baseline'))

/** For a later block, so that building does not take the client's core. */
const requestOf = (list) => signedRequest('eth_sendBundle', { txs: list.map(({ raw }) => raw), blockNumber: 90 })

function rawRate(count: number): number {
  const digest = keccak(key)
  const { signature, parity } = signDigest(digest, key)
  const began = performance.now()
  for (let done = 0; done < count; done++) secp256k1.ecdsaRecover(signature, parity, digest, false)
  return (1000 * count) / (performance.now() - began)
}

export async function benchIntake(): Promise<Row[]> {
  const settings = { tls: 'none', signer_orders: 1_000_000, pool_orders: 1_000_000 }
  const devnet = await startDevnet({ manual: true, logLevel: 'error', builderSettings: () => settings })
  const client = new Pool(devnet.endpoints['builder.orders'], { connections: CONNECTIONS })
  const rows: Row[] = []
  let made = 0
  for (const size of [1, 4, 20]) {
    const rates = []
    const raw = []
    for (let round = 0; round < ROUNDS; round++) {
      const list = makeTransactions(TRANSACTIONS, undefined, made++ * TRANSACTIONS)
      const requests = Array.from({ length: TRANSACTIONS / size }, (_, at) =>
        requestOf(list.slice(at * size, (at + 1) * size)),
      )
      const signatures = TRANSACTIONS + requests.length
      const began = performance.now()
      const send = async () => {
        for (let next = requests.pop(); next; next = requests.pop())
          assert((await (await client.request(next)).body.json()).result)
      }
      await Promise.all(Array.from({ length: CONNECTIONS }, send))
      rates.push((1000 * signatures) / (performance.now() - began))
      raw.push(rawRate(signatures))
    }
    const ours = median(rates)
    const baseline = median(raw)
    rows.push({
      name: `Intake of signed bundles of ${size}, in signatures`,
      ours: `${ours.toFixed(0)}/s`,
      baseline: `${baseline.toFixed(0)}/s, bare libsecp256k1`,
      ratio: ours / baseline,
      target: '≥ 0.4× the rate',
    })
  }
  await client.close()
  await devnet.close()
  return rows
}
