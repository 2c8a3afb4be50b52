import { verify, X509Certificate } from 'node:crypto'
import { createNitroSimulator, createVerifier, verifyEvidence } from '../../attestation/index.js'
import { isSignedWith, parseDocument } from '../../attestation/nitro/document.js'
import { parseCertificate } from '../../attestation/x509/certificate.js'
import { readVector, readVectorJson } from '../conformance/vectors.js'
import { median, type Row } from './measure.js'

type Sample = { label: string; document: Uint8Array; options: { at: Date; trustRoot?: string } }

const WARM_UP_ROUNDS = 20
const ROUNDS = 40
/** Calls to each contender in a row, so that none runs only on caches that another has just emptied. */
const BATCH = 5

function realSample(): Sample {
  type Case = { id: string; at: number; files: { document: string } }
  const { cases } = readVectorJson<{ cases: Case[] }>('nitro', 'index.json')
  const { files, at } = cases.find(({ id }) => id === '2025-12-indefinite-map') as Case
  return { label: 'real document', document: readVector('nitro', files.document), options: { at: new Date(at * 1000) } }
}

async function simulatedSample(): Promise<Sample> {
  const simulator = createNitroSimulator()
  const document = await simulator.quote(Buffer.alloc(64))
  return { label: 'simulated document', document, options: { at: new Date(), trustRoot: simulator.trustRoot } }
}

/** The signature checks that no verifier can avoid, with everything parsed and every key imported beforehand. */
function bareChecks(bytes: Uint8Array): { chain: (() => boolean)[]; own(): boolean } {
  const document = parseDocument(bytes)
  const { cabundle, certificate } = document.payload
  const keyOf = (der: Uint8Array) => new X509Certificate(der).publicKey
  const chain = cabundle.map((issuer, index) => {
    const { body, signature } = parseCertificate(Buffer.from(cabundle[index + 1] ?? certificate))
    const key = keyOf(issuer)
    return () => verify('sha384', body.bytes, key, signature)
  })
  const leafKey = keyOf(certificate)
  return { chain, own: () => isSignedWith(document, leafKey) }
}

/** Median milliseconds a call for each contender. They take turns, so that a busy machine slows them alike. */
async function race(contenders: (() => boolean | Promise<boolean>)[]): Promise<number[]> {
  const runs = contenders.map((run) => ({ run, times: [] as number[] }))
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const { run, times } of runs) {
      for (let call = 0; call < BATCH; call++) {
        const start = performance.now()
        if (!(await run())) throw new Error('A contender refused the document, so its time means nothing.')
        if (round >= 0) times.push(performance.now() - start)
      }
    }
  }
  return runs.map(({ times }) => median(times))
}

export async function benchNitro(): Promise<Row[]> {
  const { label, document, options } = process.env.REDOUBT_VECTORS ? realSample() : await simulatedSample()
  const { chain, own } = bareChecks(document)
  const verifier = createVerifier(options)
  const [bareAll = 0, cold = 0, bareOwn = 0, seen = 0] = await race([
    () => chain.every((check) => check()) && own(),
    async () => (await verifyEvidence(document, options)).ok,
    own,
    async () => (await verifier.verify(document)).ok,
  ])
  const row = (name: string, ours: number, baseline: number, checks: string): Row => ({
    name: `${name} (${label})`,
    ours: `${ours.toFixed(3)} ms`,
    baseline: `${baseline.toFixed(3)} ms, ${checks}`,
    ratio: baseline / ours,
    target: 'none; 1 is the ceiling',
  })
  return [
    row('Verify Nitro, nothing cached', cold, bareAll, `${chain.length + 1} bare P-384 checks`),
    row('Verify Nitro, chain already seen', seen, bareOwn, '1 bare P-384 check'),
  ]
}
