// A listener's `clients`: the enclaves that it admits.

import { resolve } from 'node:path'
import { readOptions, type VerifyOptions } from '../../../attestation/options.js'
import { MAX_POLICY_BYTES, readPolicy } from '../../../attestation/policy/read.js'
import { pinsEveryPeer } from '../../../attestation/tls/client-checks.js'
import { decodePemBlock, splitPem, toPem } from '../../../attestation/x509/pem.js'
import type { Json } from '../../../base/canonical-json.js'
import { messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import type { Path, Problem } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'
import { clientChecks } from '../../host/network/client-rules.js'
import { clientRules } from './grants.js'
import type { ClientsEntry, Manifest } from './schema.js'

const MAX_ROOT_BYTES = 64 * 2 ** 10

/** Puts each file's content in the place of its path, so that the content is what is measured, and checks the rules. */
export async function loadClientRules(
  { control, modules, fleet }: Manifest,
  folder: string,
  invalid: (problem: Problem) => Error,
): Promise<void> {
  const places: [Path, ClientsEntry | undefined][] = [[['control'], control.clients]]
  for (const [module, { listen }] of Object.entries(modules)) {
    for (const [name, { clients }] of Object.entries(listen))
      places.push([['modules', module, 'listen', name], clients])
  }
  const loadAt = (path: Path, entry: ClientsEntry): Promise<VerifyOptions> =>
    load(entry, folder).catch((error: unknown) => {
      throw invalid({ path, message: `cannot be used: ${messageOf(error).replace(/\.$/, '')}` })
    })
  // A fleet pins its own workload ID.
  if (fleet) await loadAt(['fleet', fleet.policy === undefined ? 'pccs' : 'policy'], fleet)
  for (const [listener, clients] of places) {
    const path = [...listener, 'clients']
    if (!clients || pinsEveryPeer(await loadAt(path, clients))) continue
    const message =
      'is not pinned, so any enclave could pass; give workload_ids, or a policy whose every record pins the boot registers'
    throw invalid({ path, message })
  }
}

async function load(clients: ClientsEntry, folder: string): Promise<VerifyOptions> {
  const read = async (path: string, what: string, maxBytes: number): Promise<string> =>
    decodeText(await readUserFile(resolve(folder, path), what, maxBytes), path)
  if (typeof clients.policy === 'string') {
    const text = await read(clients.policy, 'policy', MAX_POLICY_BYTES)
    readPolicy(text)
    clients.policy = JSON.parse(text) as Json
  }
  if (clients.trust_root !== undefined) {
    const text = await read(clients.trust_root, 'trust root', MAX_ROOT_BYTES)
    readOptions({ trustRoot: text })
    // Written anew, so that line ends do not reach the measurement.
    clients.trust_root = toPem(...splitPem(text.trim()).map(decodePemBlock))
  }
  const checks = clientChecks(clientRules(clients))
  readOptions(checks)
  return checks
}
