// A verifier that asks more than a workload ID: no module but the signer may connect out or keep anything.
// node examples/verify.js URL WORKLOAD_ID [SIMULATOR_ROOT]
import { readFile } from 'node:fs/promises'
import { attestEndpoint } from 'redoubt/attestation'

const [url, workloadId, rootFile] = process.argv.slice(2)
const policy = { format: 1, modules: { signer: {} }, other_modules: { never: { connect: true, store: true } } }

try {
  const trustRoot = rootFile && (await readFile(rootFile))
  const { attestation } = await attestEndpoint(url, { workloadId, policy, trustRoot })
  console.log(`Verified${attestation.simulated ? ', under a simulator' : ''}.`)
  for (const { name, hash, grants } of attestation.modules) console.log(name, hash, 'calls', grants.calls)
} catch (error) {
  console.error(`${error.code}: ${error.message}`)
  process.exitCode = 2
}
