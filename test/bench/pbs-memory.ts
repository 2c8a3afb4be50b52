// Resident memory over 100,000 slots, each with its own block, a status request, a bid and a reveal.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { Agent, createServer, request } from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { buffer } from 'node:stream/consumers'
import { ssz } from '@lodestar/types'
import { stringify } from 'smol-toml'
import { blind, CHAIN, makeBid, makeBlock, newKey, PARENT_HASH, PROPOSER } from '../support/builder-messages.js'
import { makeFolder, ROOT, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const SLOTS = 100_000
const SAMPLE_EVERY = 500
const HEADERS = {
  'content-type': 'application/octet-stream',
  accept: 'application/octet-stream',
  'eth-consensus-version': 'fulu',
}

const residentMb = (pid: number): number =>
  Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1]) / 1000

export async function benchPbsMemory(): Promise<Row[]> {
  const key = newKey()
  const current = { bid: new Uint8Array(), payload: new Uint8Array(), slot: 0 }
  const good = createServer(({ url }, response) =>
    response
      .writeHead(200, HEADERS)
      .end(url.includes('/header/') ? current.bid : url.includes('blinded') ? current.payload : ''),
  )
  const bad = createServer(({ socket }, response) =>
    current.slot % 16 ? response.writeHead(400).end('no') : socket.destroy(),
  )
  const relays = []
  for (const server of [good, bad]) {
    await once(server.listen(0, '127.0.0.1'), 'listening')
    relays.push({ url: `http://${key.toPublicKey().toHex()}@127.0.0.1:${server.address().port}` })
  }
  const folder = makeFolder()
  const pbs = { use: 'pbs', config: { chain: CHAIN, listen: '127.0.0.1:0', relays, wait_all_registrations: false } }
  const file = join(folder, 'redoubt.toml')
  writeFileSync(file, stringify({ name: 'bench', control: { listen: '127.0.0.1:0' }, modules: { pbs } }))
  const host = spawn(process.execPath, [join(ROOT, 'dist/cli.js'), 'run', file, '--json', '--platform', 'none'])
  const starts = []
  createInterface(host.stderr).on('line', (line) => line.includes('"Started"') && starts.push(JSON.parse(line).pid))
  const { endpoints } = JSON.parse((await once(createInterface(host.stdout), 'line'))[0])
  const agent = new Agent({ keepAlive: true })
  const send = async (route: string, body?: Uint8Array): Promise<void> => {
    const options = { agent, headers: HEADERS, method: body ? 'POST' : 'GET' }
    const [response] = await once(
      request(`${endpoints['pbs.api']}/eth/v1/builder/${route}`, options).end(body),
      'response',
    )
    const reply = await buffer(response)
    if (response.statusCode !== 200) throw new Error(`${route} gave ${response.statusCode}: ${reply}`)
  }
  const samples = { module: [], host: [] }
  try {
    for (let count = 1; count <= SLOTS; count++) {
      const slot = 100 + count
      const { executionPayload } = makeBlock(slot).revealed
      const revealed = { executionPayload, blobsBundle: { commitments: [], proofs: [], blobs: [] } }
      const { header, blinded } = blind('fulu', slot, revealed)
      const bid = ssz.fulu.SignedBuilderBid.serialize(makeBid({ fork: 'fulu', header, revealed }, key, 1n))
      Object.assign(current, { slot, bid, payload: ssz.fulu.ExecutionPayloadAndBlobsBundle.serialize(revealed) })
      await Promise.all([send('status'), send(`header/${slot}/${PARENT_HASH}/${PROPOSER}`)])
      await send('blinded_blocks', ssz.fulu.SignedBlindedBeaconBlock.serialize(blinded))
      if (count % 32 === 0) await send('validators', Buffer.alloc(180 * 100))
      if (count % SAMPLE_EVERY > 0) continue
      samples.module.push(residentMb(starts[0]))
      samples.host.push(residentMb(host.pid))
    }
  } finally {
    agent.destroy()
    await once(host.kill() && host, 'exit')
    for (const server of [good, bad]) server.close().closeAllConnections()
    removeFolder(folder)
  }
  const tenth = samples.host.length / 10
  return Object.entries(samples).map(([name, sizes]) => {
    const early = median(sizes.slice(tenth, 2 * tenth))
    const late = median(sizes.slice(-tenth))
    return {
      name: `Resident memory of the PBS ${name} in the last 10,000 of 100,000 slots`,
      ours: `${late.toFixed(0)} MB`,
      baseline: `${early.toFixed(0)} MB, in the second 10,000`,
      ratio: late / early,
      target: 'flat',
    }
  })
}
