// Commitments from a sandboxed gateway, against signing one and flushing it to the disk with nothing else.
import { randomBytes } from 'node:crypto'
import { closeSync, fdatasyncSync, openSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { startDevnet } from 'redoubt/devnet'
import secp256k1 from 'secp256k1'
import { Pool } from 'undici'
import { toHex } from 'viem'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { inclusion, SLASHER } from '../support/fabric.js'
import { signed } from '../support/orders.js'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const ROUNDS = 9
const WARM_ROUNDS = 3
const SENDERS = 16
/** One slot's. */
const REQUESTS = 256

function bare(file: number, record: Buffer): number {
  const key = randomBytes(32)
  const began = performance.now()
  for (let count = 0; count < REQUESTS; count++) {
    writeSync(file, Buffer.concat([record, secp256k1.ecdsaSign(randomBytes(32), key).signature]))
    fdatasyncSync(file)
  }
  return (performance.now() - began) / REQUESTS
}

export async function benchGateway(): Promise<Row[]> {
  const senders = Array.from({ length: SENDERS }, () => privateKeyToAccount(generatePrivateKey()))
  const alloc = Object.fromEntries(senders.map(({ address }) => [address, { balance: toHex(10n ** 24n) }]))
  const devnet = await startDevnet({ manual: true, alloc, gateway: { tls: 'none' }, logLevel: 'error' })
  const pool = new Pool(devnet.endpoints['gateway.api'], { connections: SENDERS })
  const folder = makeFolder({})
  const file = openSync(join(folder, 'log'), 'a')
  const bodyOf = (method, ...params) => JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
  const post = async (body) => {
    const { result, error } = await (await pool.request({ path: '/', method: 'POST', body })).body.json()
    if (error) throw new Error(error.message)
    return result
  }
  let nonce = 0
  /** By sender, in the order of their nonces. */
  const requestsFor = (slot) => {
    const nonces = Array.from({ length: REQUESTS / SENDERS }, () => nonce++)
    const one = async (from, nonce) => {
      const { type, payload } = inclusion(slot, await signed(from, { chainId: devnet.chainId, nonce, gas: 21_000n }))
      return bodyOf('commitmentRequest', { commitment_type: type, payload, slasher: SLASHER })
    }
    return Promise.all(senders.map((from) => Promise.all(nonces.map((nonce) => one(from, nonce)))))
  }
  const run = async (lanes) => {
    const waits = []
    const began = performance.now()
    await Promise.all(
      lanes.map(async (bodies) => {
        for (const body of bodies) {
          const sent = performance.now()
          await post(body)
          waits.push(performance.now() - sent)
        }
      }),
    )
    return { ms: (performance.now() - began) / REQUESTS, wait: median(waits) }
  }
  try {
    let slots = []
    while (slots.length < 2 * (ROUNDS + WARM_ROUNDS)) slots = (await sleep(200).then(() => post(bodyOf('slots')))).slots
    const rounds = []
    for (let round = 0; round < ROUNDS + WARM_ROUNDS; round++) {
      const lone = await requestsFor(slots[2 * round].slot)
      const crowd = await requestsFor(slots[2 * round + 1].slot)
      rounds.push({
        lone: await run([lone.flat()]),
        crowd: await run(crowd),
        bare: bare(file, Buffer.from(lone[0][0])),
      })
    }
    const of = (read) => median(rounds.slice(WARM_ROUNDS).map(read))
    const baseline = of(({ bare }) => bare)
    return [
      ...[
        ['one', of(({ lone }) => lone.ms), of(({ lone }) => lone.wait)],
        [SENDERS, of(({ crowd }) => crowd.ms), of(({ crowd }) => crowd.wait)],
      ].flatMap(([open, ms, wait]) => [
        {
          name: `Commitments, ${open} at a time, against bare signing and a flush`,
          ours: `${(1000 / ms).toFixed(0)}/s`,
          baseline: `${(1000 / baseline).toFixed(0)}/s`,
          ratio: baseline / ms,
          target: 'none',
        },
        {
          name: 'Their latency',
          ours: `${wait.toFixed(2)} ms`,
          baseline: `${baseline.toFixed(2)} ms`,
          ratio: wait / baseline,
          target: 'none',
        },
      ]),
    ]
  } finally {
    closeSync(file)
    removeFolder(folder)
    await Promise.all([pool.close(), devnet.close()])
  }
}
