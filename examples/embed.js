// An application with an enclave inside it: node examples/embed.js
import { readFile } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { startEnclave } from 'redoubt'
import { createAttestedFetch } from 'redoubt/attestation'

const manifest = {
  name: 'embedded',
  control: { listen: '127.0.0.1:0' },
  modules: {
    signer: { use: 'signer', config: { chain: 'hoodi', generate_keys: 1 } },
    commit: {
      source: fileURLToPath(new URL('starter/module.ts', import.meta.url)),
      calls: ['signer.pubkeys', 'signer.sign'],
      listen: { api: { address: '127.0.0.1:0', tls: 'attested' } },
    },
  },
}

// The application keeps its own signals and its own log.
const log = { write: (line) => console.error('enclave:', JSON.parse(line).msg) }
const enclave = await startEnclave(manifest, { platform: 'sim-tdx', log })
const fetch = createAttestedFetch({ workloadId: enclave.workloadId, trustRoot: await readFile(enclave.trustRoot) })
try {
  const response = await fetch(`${enclave.endpoints['commit.api']}/commit`, { method: 'POST', body: 'hello' })
  console.log(await response.text())
} finally {
  await fetch.close()
  await enclave.close()
}
