// What the warden puts in a program's memory-backed /etc and /secrets.
import { mkdirSync, renameSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { rootCertificates } from 'node:tls'
import type { Context } from '../module/index.js'
import { PROGRAM_PATHS } from '../sandbox/launch-plan.js'

/** A reader sees the former content or the new one, and never a part. */
function put(path: string, content: Uint8Array | string): void {
  const file = PROGRAM_PATHS.run + path
  mkdirSync(dirname(file), { recursive: true })
  writeFileSync(`${file}.new`, content, { mode: 0o600 })
  renameSync(`${file}.new`, file)
}

/** Resolves once all are there. A file is replaced when its secret is sent again. */
export async function writeSecrets({ grants, secrets }: Pick<Context, 'grants' | 'secrets'>): Promise<void> {
  for (const name of grants.secrets)
    await secrets.watch(name, (value) => put(`${PROGRAM_PATHS.secrets}/${name}`, value))
  await Promise.all(grants.secrets.map((name) => secrets.get(name)))
}

/** `names` has an address for each. */
export function writeSystemFiles(names: ReadonlyMap<string, string>): void {
  const { etc } = PROGRAM_PATHS
  put(`${etc}/hosts`, [...names].map(([name, address]) => `${address} ${name}\n`).join(''))
  put(`${etc}/ssl/certs/ca-certificates.crt`, `${rootCertificates.join('\n')}\n`)
}
