import { constants } from 'node:crypto'
import { once } from 'node:events'
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net'
import { connect, createSecureContext, createServer as createTlsServer } from 'node:tls'
import { createAttester } from '../../attestation/attester.js'
import { connectAttested, createAttestedServer, createTdxSimulator, createVerifier } from '../../attestation/index.js'
import { buildModuleLog } from '../../attestation/module-log.js'
import { simulatedWorkloadId } from '../../attestation/simulator/tdx-simulator.js'
import { issueListenerCertificate } from '../../attestation/tls/listener-certificate.js'
import { toPem } from '../../attestation/x509/pem.js'
import { median, type Row } from './measure.js'

const HOST = '127.0.0.1'
const WARM_UP_ROUNDS = 15
const ROUNDS = 25
const BATCH = 20
const AT_ONCE = 4

const LOG = buildModuleLog({
  runtime: { type: 'runtime', version: '0.1.0', hash: `0x${'11'.repeat(32)}`, sandbox: true },
  manifest: { type: 'manifest', name: 'bench', operators: [], storeKey: 'enclave', host: {} },
  modules: ['da', 'signer'].map((name) => ({
    type: 'module',
    name,
    hash: `0x${'22'.repeat(32)}`,
    settings: { chain: 'hoodi' },
    grants: {
      calls: [],
      connect: [],
      listen: { api: { address: `${HOST}:0`, tls: 'attested', hosts: [] } },
      secrets: [],
      parameters: [],
      store: false,
      logs: true,
      flashtestation: false,
      memory: 2 ** 28,
    },
  })),
})

const greet = (socket: Socket): void => void socket.on('error', () => {}).end('!')

async function portOf(server: Server): Promise<number> {
  await once(server.listen(0, HOST), 'listening')
  return (server.address() as AddressInfo).port
}

/** A handshake counts once the server's first application byte has arrived. */
async function finish(socket: Socket): Promise<void> {
  await once(socket, 'data')
  socket.destroy()
}

/** Median handshakes a second for each contender. They take turns, so that a busy machine slows them alike. */
async function race(contenders: (() => Promise<Socket>)[]): Promise<number[]> {
  const runs = contenders.map((dial) => ({ dial, rates: [] as number[] }))
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const { dial, rates } of runs) {
      const start = performance.now()
      const client = async (): Promise<void> => {
        for (let count = 0; count < BATCH / AT_ONCE; count++) await finish(await dial())
      }
      await Promise.all(Array.from({ length: AT_ONCE }, client))
      if (round >= 0) rates.push((BATCH * 1000) / (performance.now() - start))
    }
  }
  return runs.map(({ rates }) => median(rates))
}

/**
 * Both ends run in this process. The baseline is a full TLS 1.3 handshake with the same kind of key, a pinned
 * certificate, a shared context and no tickets. Each attested one makes and verifies a new quote, and replays the log.
 */
export async function benchHandshakes(): Promise<Row[]> {
  const { der, privateKey } = issueListenerCertificate('plain', [HOST])
  const key = privateKey.export({ format: 'pem', type: 'pkcs8' })
  const secureOptions = constants.SSL_OP_NO_TICKET
  const plain = createTlsServer({ key, cert: toPem(der), minVersion: 'TLSv1.3', secureOptions, noDelay: true }, greet)
  const secureContext = createSecureContext({ ca: toPem(der), minVersion: 'TLSv1.3' })

  const platform = createTdxSimulator()
  await platform.measure(LOG)
  const attester = createAttester(platform, LOG, { quotesPerSecond: 1e6 })
  const { accept } = createAttestedServer({ listener: 'da.api', hosts: [HOST], attester, onConnection: greet })
  const attested = createServer({ pauseOnConnect: true, allowHalfOpen: true }, (socket) => accept(socket))
  const checks = { trustRoot: platform.trustRoot, workloadId: simulatedWorkloadId(LOG), offline: true }
  const verifier = createVerifier(checks)

  const [port, url] = [await portOf(plain), `${HOST}:${await portOf(attested)}`]
  const [baseline = 0, warm = 0, cold = 0, certificate = 0] = await race([
    async () => connect({ host: HOST, port, secureContext }).setNoDelay(true),
    async () => (await connectAttested(url, { verifier })).socket,
    async () => (await connectAttested(url, checks)).socket,
    async () => (await connectAttested(url, { verifier, protocol: 'certificate' })).socket,
  ])
  plain.close()
  attested.close()
  const row = (name: string, ours: number, target: string): Row => ({
    name,
    ours: `${ours.toFixed(0)}/s`,
    baseline: `${baseline.toFixed(0)}/s, plain Node TLS 1.3`,
    ratio: ours / baseline,
    target,
  })
  return [
    row('Attested handshakes, one verifier', warm, '≥ 0.5× the rate'),
    row('Attested handshakes, nothing cached', cold, 'none'),
    row('Attested handshakes, certificate protocol', certificate, 'none'),
  ]
}
