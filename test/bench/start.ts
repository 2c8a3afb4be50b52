// An empty module from its launch until the host has its answer to `start`, against Node until its first output.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { startEnclave } from 'redoubt'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const ROUNDS = 15

type Sample = { ms: number; megabytes: number }

const residentMegabytes = (pid: number): number =>
  (Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6

async function bare(file: string): Promise<Sample> {
  const began = performance.now()
  // No environment, as for a module: NODE_EXTRA_CA_CERTS alone can double Node's start.
  const child = spawn(process.execPath, [file], { env: {} })
  await once(child.stdout, 'data')
  const sample = { ms: performance.now() - began, megabytes: residentMegabytes(child.pid) }
  child.kill()
  await once(child, 'exit')
  return sample
}

async function sandboxed(source: string): Promise<Sample> {
  const logs = []
  const manifest = { name: 'bench', control: { listen: '127.0.0.1:0' }, modules: { empty: { source } } }
  const enclave = await startEnclave(manifest, {
    platform: 'sim-tdx',
    log: { write: (line) => logs.push(JSON.parse(line)) },
  })
  const { startMs, pid } = logs.find(({ msg }) => msg === 'Started')
  const sample = { ms: startMs, megabytes: residentMegabytes(pid) }
  await enclave.close()
  return sample
}

export async function benchStart(): Promise<Row[]> {
  const folder = makeFolder({
    'empty.js': "export default { name: 'empty', start() {} }",
    'bare.cjs': "require('fs').writeSync(1, 'up'); setInterval(() => {}, 1000)",
  })
  const ours: Sample[] = []
  const node: Sample[] = []
  for (let round = 0; round < ROUNDS; round++) {
    ours.push(await sandboxed(join(folder, 'empty.js')))
    node.push(await bare(join(folder, 'bare.cjs')))
  }
  removeFolder(folder)
  const row = (name: string, key: keyof Sample, unit: string, target: string): Row => {
    const [own, baseline] = [ours, node].map((samples) => median(samples.map((sample) => sample[key])))
    return {
      name,
      ours: `${own.toFixed(1)} ${unit}`,
      baseline: `${baseline.toFixed(1)} ${unit}`,
      ratio: own / baseline,
      target,
    }
  }
  return [
    row('Empty module ready, against a bare Node start', 'ms', 'ms', '≤ 4× the time'),
    row("Empty module's resident memory, against bare Node's", 'megabytes', 'MB', '≤ 20 MB more'),
  ]
}
