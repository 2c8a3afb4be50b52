// `npm start`: plays the operator, the verifier and a user of one simulated enclave.
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { type IncomingMessage, request } from 'node:http'
import { json } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { create } from '@chainsafe/bls-keystore'
import { SecretKey, Signature, verify } from '@chainsafe/blst'
import { inspectManifest, packKeystores, provision, startEnclave } from 'redoubt'
import { connectAttested } from 'redoubt/attestation'

/** The second account of every Ethereum development tool. It is public. */
const OPERATOR_KEY = '0x59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d'

const manifest = fileURLToPath(new URL('commitment/redoubt.toml', import.meta.url))
const sandbox = !process.argv.includes('--no-sandbox')

const [workloadId] = (await inspectManifest(manifest, { sandbox })).workloadIds
console.log(`1. The manifest predicts the workload ID\n   ${workloadId}`)

const enclave = await startEnclave(manifest, { platform: 'sim-tdx', sandbox, logLevel: 'error' })
try {
  console.log(`2. A simulated TDX enclave is up at ${enclave.endpoints.control}. No hardware protects it.`)
  const checks = { workloadId, trustRoot: await readFile(enclave.trustRoot ?? ''), allowNoSandbox: !sandbox }

  const { socket, attestation } = await connectAttested(enclave.endpoints.control, checks)
  socket.destroy()
  console.log(`3. Attested TLS proves that workload ID (TCB ${attestation.tcbStatus}), and with it these grants`)
  for (const { name, grants } of attestation.modules ?? []) {
    const { calls, connect, listen, secrets } = grants
    const lists = Object.entries({ calls, connect, listen: Object.keys(listen), secrets })
    console.log(
      `   ${name.padEnd(7)} ${lists.map(([grant, list]) => `${grant}: ${list.join(', ') || 'none'}`).join('; ')}`,
    )
  }

  const validator = SecretKey.fromKeygen(crypto.getRandomValues(new Uint8Array(32)))
  const password = crypto.randomUUID()
  const keystore = await create(password, validator.toBytes(), validator.toPublicKey().toBytes(), '')
  const values = { 'signer.keystores': packKeystores([{ keystore, password }]) }
  const { ok, results } = await provision(enclave.endpoints.control, { ...checks, operator: OPERATOR_KEY, values })
  if (!ok) throw new Error(results[0]?.error?.message)
  console.log(`4. The operator provisions a new keystore: ${results[0]?.note}`)

  const askModule = async (method: string, path: string, body?: string): Promise<Record<string, string>> => {
    const { socket } = await connectAttested(enclave.endpoints['da.api'] ?? '', { ...checks, listener: 'da.api' })
    const sent = request({ method, path, createConnection: () => socket }).end(body)
    const [response] = (await once(sent, 'response')) as [IncomingMessage]
    return (await json(response)) as Record<string, string>
  }

  const { pubkey, signingRoot = '', signature = '' } = await askModule('POST', '/commit', 'data to keep available')
  const isValid = verify(
    Buffer.from(signingRoot.slice(2), 'hex'),
    validator.toPublicKey(),
    Signature.fromHex(signature),
  )
  if (!isValid) throw new Error('The signature does not verify.')
  console.log('5. The module da gets a BLS signature from the signer over the bus, and it verifies')
  console.log(`   key       ${pubkey}\n   signature ${signature}`)

  console.log('6. The same module tries what it was not granted')
  for (const [attempt, outcome] of Object.entries(await askModule('GET', '/overreach'))) {
    console.log(`   ${attempt.padEnd(26)} ${outcome === 'allowed' ? outcome : `refused (${outcome})`}`)
    if (outcome === 'allowed' && sandbox) process.exitCode = 1
  }
} finally {
  await enclave.close()
}
