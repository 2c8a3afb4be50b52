import { X509Certificate } from 'node:crypto'
import { QuoteVerifier, verify } from '@phala/dcap-qvl'
import { createTdxSimulator, createVerifier, type TdxCollateral, verifyEvidence } from '../../attestation/index.js'
import { readVector, readVectorJson } from '../conformance/vectors.js'
import { median, type Row } from './measure.js'

type Sample = {
  label: string
  quote: Buffer
  options: { collateral: TdxCollateral; at: Date; trustRoot?: string }
  peer(): { status: string }
}

const WARM_UP_ROUNDS = 40
const ROUNDS = 60
/** Calls to each contender in a row, so that none runs only on caches that another has just emptied. */
const BATCH = 5

function realSample(): Sample {
  type Case = { id: string; at: number; files: { quote: string; collateral: string } }
  const { cases } = readVectorJson<{ cases: Case[] }>('tdx', 'index.json')
  const { files, at } = cases.find(({ id }) => id === 'v4-uptodate') as Case
  const quote = readVector('tdx', files.quote)
  const collateral = readVectorJson<TdxCollateral>('tdx', files.collateral)
  const options = { collateral, at: new Date(at * 1000) }
  return { label: 'real quote', quote, options, peer: () => verify(quote, collateral, at) }
}

async function simulatedSample(): Promise<Sample> {
  const simulator = createTdxSimulator()
  const quote = Buffer.from(await simulator.quote(Buffer.alloc(64)))
  const collateral = simulator.endorsements().collateral as TdxCollateral
  const options = { collateral, at: new Date(), trustRoot: simulator.trustRoot }
  const peer = QuoteVerifier.newWithRootCa(new X509Certificate(simulator.trustRoot).raw)
  const seconds = Math.floor(Date.now() / 1000)
  return { label: 'simulated quote', quote, options, peer: () => peer.verify(quote, collateral, seconds) }
}

/** Median milliseconds a call for each contender. They take turns, so that a busy machine slows them alike. */
async function race(contenders: (() => Promise<string>)[]): Promise<number[]> {
  const runs = contenders.map((run) => ({ run, times: [] as number[] }))
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const { run, times } of runs) {
      for (let call = 0; call < BATCH; call++) {
        const start = performance.now()
        const status = await run()
        if (round >= 0) times.push(performance.now() - start)
        if (status !== 'UpToDate') throw new Error(`A contender answered ${status}, so its time means nothing.`)
      }
    }
  }
  return runs.map(({ times }) => median(times))
}

/** Against @phala/dcap-qvl. For a machine already seen, the quote's signature and all dates are still checked. */
export async function benchVerification(): Promise<Row[]> {
  const { label, quote, options, peer } = process.env.REDOUBT_VECTORS ? realSample() : await simulatedSample()
  const verifier = createVerifier(options)
  const [baseline = 0, cold = 0, seen = 0] = await race([
    async () => peer().status,
    async () => (await verifyEvidence(quote, options)).tcbStatus,
    async () => (await verifier.verify(quote)).tcbStatus,
  ])
  const row = (name: string, ours: number, target: number): Row => ({
    name: `${name} (${label})`,
    ours: `${ours.toFixed(3)} ms`,
    baseline: `${baseline.toFixed(3)} ms, @phala/dcap-qvl`,
    ratio: baseline / ours,
    target: `≥ ${target}× the speed`,
  })
  return [row('Verify, nothing cached', cold, 3), row('Verify, machine already seen', seen, 30)]
}
