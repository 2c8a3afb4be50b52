// Signatures a second from module to module, with the record on the disk, against bare blst on the same cores.
import { once } from 'node:events'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { startEnclave } from 'redoubt'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const ROUNDS = 9
const ROUND_MS = 1000
/** The bus lets one caller have this many calls open. */
const OPEN_CALLS = 64

const CALLER = `import { randomBytes } from 'node:crypto'
  import { createServer } from 'node:http'
  export default { name: 'caller', async start({ bus, network }) {
    const { pubkeys: [pubkey] } = await bus.call('signer.pubkeys')
    const objectRoot = randomBytes(32)
    let nonce = 0
    network.listen('api', createServer(async (request, response) => {
      const began = performance.now()
      const first = nonce
      await Promise.all(Array.from({ length: Number(request.url.slice(1)) }, async () => {
        while (performance.now() - began < ${ROUND_MS}) await bus.call('signer.sign', { pubkey, objectRoot, nonce: nonce++ })
      }))
      response.end(String(((nonce - first) * 1000) / (performance.now() - began)))
    }))
  } }`

const BARE = `const { parentPort } = require('node:worker_threads')
  const { randomBytes } = require('node:crypto')
  const key = require('@chainsafe/blst').SecretKey.fromKeygen(randomBytes(32))
  const root = randomBytes(32)
  parentPort.on('message', () => {
    const began = performance.now()
    let count = 0
    for (; performance.now() - began < ${ROUND_MS}; count++) {
      root.writeUInt32BE(count)
      key.sign(root).toBytes()
    }
    parentPort.postMessage((count * 1000) / (performance.now() - began))
  })`

async function bareRate(threads: readonly Worker[]): Promise<number> {
  for (const thread of threads) thread.postMessage('go')
  const rates = await Promise.all(threads.map((thread) => once(thread, 'message')))
  return rates.reduce((sum, [rate]) => sum + rate, 0)
}

export async function benchSigner(): Promise<Row[]> {
  const cores = Math.min(availableParallelism(), 4)
  const folder = makeFolder({ 'caller.js': CALLER })
  const config = { chain: 'hoodi', generate_keys: 1, threads: cores, callers: { caller: { rising_nonce: true } } }
  const modules = {
    signer: { use: 'signer', config },
    caller: {
      source: join(folder, 'caller.js'),
      calls: ['signer.pubkeys', 'signer.sign'],
      listen: { api: { address: '127.0.0.1:0' } },
    },
  }
  const manifest = { name: 'bench', control: { listen: '127.0.0.1:0' }, modules }
  const enclave = await startEnclave(manifest, { platform: 'sim-tdx', logLevel: 'error' })
  const threads = Array.from({ length: cores }, () => new Worker(BARE, { eval: true, execArgv: [] }))
  const busRate = async (open: number): Promise<number> =>
    Number(await (await fetch(`${enclave.endpoints['caller.api']}/${open}`)).text())
  try {
    for (let round = 0; round < 3; round++) await busRate(OPEN_CALLS)
    const rounds = []
    for (let round = 0; round < ROUNDS; round++) {
      const crowd = await busRate(OPEN_CALLS)
      const all = await bareRate(threads)
      rounds.push({ crowd, all, lone: await busRate(1), one: await bareRate(threads.slice(0, 1)) })
    }
    const row = (name: string, ours: string, bare: string, target: string): Row => ({
      name,
      ours: `${median(rounds.map((round) => round[ours])).toFixed(0)}/s`,
      baseline: `${median(rounds.map((round) => round[bare])).toFixed(0)}/s`,
      ratio: median(rounds.map((round) => round[ours] / round[bare])),
      target,
    })
    const name = 'Recorded BLS signatures over the bus'
    return [
      row(`${name}, ${OPEN_CALLS} at a time, against blst on ${cores} threads`, 'crowd', 'all', '≥ 0.7× the rate'),
      row(`${name}, ${OPEN_CALLS} at a time, against blst on one thread`, 'crowd', 'one', 'none'),
      row(`${name}, one at a time, against blst on one thread`, 'lone', 'one', 'none'),
    ]
  } finally {
    await Promise.all([enclave.close(), ...threads.map((thread) => thread.terminate())])
    removeFolder(folder)
  }
}
