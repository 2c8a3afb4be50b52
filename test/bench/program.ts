import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { startEnclave } from 'redoubt'
import { connectAttested } from 'redoubt/attestation'
import { freePort } from '../support/free-port.js'
import { compileProbe } from '../support/programs.js'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const ROUNDS = 9
const ROUND_MS = 500
const REQUEST = 'GET /root/27 HTTP/1.1\r\nHost: probe\r\n\r\n'

type Dial = () => Promise<Socket>

async function dial(port: number): Promise<Socket> {
  const socket = connect({ host: '127.0.0.1', port, noDelay: true })
  return once(socket, 'connect').then(() => socket)
}

/** Requests a second. Each connection has one request under way, and the probe answers in one write. */
async function rate(open: Dial, connections: number, isKept: boolean): Promise<number> {
  const kept = await Promise.all(Array.from({ length: connections }, () => (isKept ? open() : undefined)))
  const began = performance.now()
  let count = 0
  const client = async (own: Socket | undefined): Promise<void> => {
    for (; performance.now() - began < ROUND_MS; count++) {
      const socket = own ?? (await open())
      socket.write(REQUEST)
      const [reply] = await once(socket.resume(), 'data')
      if (!String(reply).endsWith('\r\n\r\n3')) throw new Error(`The probe answered ${reply}`)
      if (!own) socket.destroy()
    }
    own?.destroy()
  }
  await Promise.all(kept.map(client))
  return (count * 1000) / (performance.now() - began)
}

export async function benchProgram(): Promise<Row[]> {
  const folder = makeFolder()
  const [program, port] = [compileProbe(folder, ['-O2']), await freePort()]
  const bare = spawn(program, [String(port)])
  await once(bare.stdout, 'data')
  const listener = { address: '127.0.0.1:0', program_port: 80 }
  const probe = { program, args: ['80'], listen: { plain: listener, attested: { ...listener, tls: 'attested' } } }
  const manifest = { name: 'bench', control: { listen: '127.0.0.1:0' }, modules: { probe } }
  const { endpoints, workloadId, trustRoot, close } = await startEnclave(manifest, {
    platform: 'sim-tdx',
    logLevel: 'error',
  })
  const checks = { workloadId, trustRoot: readFileSync(trustRoot) }
  const plain: Dial = () => dial(Number(new URL(endpoints['probe.plain']).port))
  const attested: Dial = async () => (await connectAttested(endpoints['probe.attested'], checks)).socket

  const rows: Row[] = []
  try {
    for (const [name, open, connections, isKept] of [
      ['one connection', plain, 1, true],
      ['16 connections', plain, 16, true],
      ['a new connection for each request, 16 at once', plain, 16, false],
      ['16 connections of attested TLS', attested, 16, true],
    ] as const) {
      const [ours, theirs]: number[][] = [[], []]
      for (let round = 0; round < ROUNDS; round++) {
        ours.push(await rate(open, connections, isKept))
        theirs.push(await rate(() => dial(port), connections, isKept))
      }
      const [bridged, baseline] = [median(ours), median(theirs)]
      const rates = { ours: `${bridged.toFixed(0)}/s`, baseline: `${baseline.toFixed(0)}/s, unconfined` }
      rows.push({ name: `HTTP to a program, ${name}`, ...rates, ratio: bridged / baseline, target: 'none' })
    }
    return rows
  } finally {
    bare.kill()
    await close()
    removeFolder(folder)
  }
}
