// Bundles the package into dist/. Libraries are bundled too, so the runtime's measurement covers them and does not
// depend on which versions an installation happened to resolve.

import { chmod, readdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { BuiltInRecord } from '../../runtime/plan/descriptors/built-ins.js'
import { writeContracts } from './contracts.js'
import { addonsOf, bundleBuiltIn, bundleGuest, bundleHost, bundleInit, bundleWarden } from './enclave-bundles.js'
import { entryPointsOf, readBuiltIns } from './entry-points.js'
import { fingerprint } from './fingerprint.js'
import { hostRecordOf } from './host-record.js'
import { bundleAlone, bundleSandboxedTools, bundleTools, bundleViemCopy } from './package-bundles.js'
import { bundleSdk } from './sdk-bundle.js'
import { licencesOf, partsOf } from './third-parties.js'

const FINGERPRINT_FILE = 'dist/fingerprint'

const madeFrom = await fingerprint()
const builtFrom = await readFile(FINGERPRINT_FILE, 'utf8').catch(() => undefined)
if (process.argv.includes('--if-changed') && builtFrom === madeFrom) process.exit()
await rm(FINGERPRINT_FILE, { force: true })

// The type declarations come from tsc, which is slower and runs only in `prepare`.
for (const name of await readdir('dist').catch(() => [])) {
  if (name !== 'types') await rm(join('dist', name), { recursive: true })
}

const builtIns = await readBuiltIns()
const entryPoints = entryPointsOf(builtIns)

const [host, guest, init, modules, ...others] = await Promise.all([
  bundleHost(),
  bundleGuest(),
  bundleInit(),
  Promise.all(builtIns.map(async (builtIn) => ({ ...builtIn, metafiles: await bundleBuiltIn(builtIn) }))),
  bundleWarden(),
  bundleSdk(entryPoints),
  bundleTools(entryPoints, builtIns),
  bundleAlone(entryPoints),
  bundleSandboxedTools(),
  bundleViemCopy(),
])

for (const { name, descriptor, metafiles } of modules) {
  const record: BuiltInRecord = { descriptor, addons: addonsOf(metafiles) }
  await writeFile(`dist/descriptors/${name}.json`, JSON.stringify(record))
}

const inEnclaves = {
  host: [host, ...guest, init],
  ...Object.fromEntries(modules.map(({ name, metafiles }) => [name, metafiles])),
}
await writeFile('dist/parts.json', JSON.stringify(await partsOf(inEnclaves)))
await writeFile('dist/host-record.json', JSON.stringify(await hostRecordOf(host)))
await writeFile('dist/THIRD-PARTY-LICENSES', await licencesOf([...Object.values(inEnclaves), ...others].flat()))
await writeContracts('dist/contracts')
await chmod('dist/cli.js', 0o755)
// Last, so that a build that failed is never taken for a whole one.
await writeFile(FINGERPRINT_FILE, madeFrom)
