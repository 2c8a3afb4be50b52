// Libraries are bundled, and so are development dependencies. tools/build/types.ts makes the like check of the types.
import { readdirSync, readFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { expect, test } from 'vitest'
import { ROOT } from '../support/scratch.js'

const read = (path) => readFileSync(join(ROOT, path), 'utf8')
const dependencies = Object.keys(JSON.parse(read('package.json')).dependencies)

/** ws tries these, and does without them. */
const OPTIONAL = ['bufferutil', 'utf-8-validate']
/** The bundler loads its own copy of the first by its path. The second has the types of the bundled ws. */
const NEVER_IMPORTED = ['esbuild', '@types/ws']
const IMPORT =
  /(?:^(?:import|export|\}).*from |^import |\bimport\(|require\d*\()["']((?:@[\w.-]+\/)?[\w:-][\w:.-]*)[/"']/gm

function librariesImportedUnder(folder) {
  const files = readdirSync(join(ROOT, folder), { recursive: true }).filter((file) =>
    /(?<!\.d)\.[cm]?[jt]s$/.test(file),
  )
  const names = files.flatMap((file) => [...read(join(folder, file)).matchAll(IMPORT)].map(([, name]) => name))
  return names.filter((name) => !isBuiltin(name) && !name.startsWith('node:') && name !== 'redoubt')
}

test('the dependencies are exactly what the built package and the examples import', () => {
  const imported = ['dist', 'examples'].flatMap(librariesImportedUnder).filter((name) => !OPTIONAL.includes(name))
  expect([...new Set([...imported, ...NEVER_IMPORTED])].sort()).toEqual(dependencies.toSorted())
})

test("no bundled library is also a dependency, but for an addon's wrapper and the zod that users' modules import", () => {
  const notices = read('dist/THIRD-PARTY-LICENSES').split(/^-{80}\n/m)
  const bundled = notices.map((notice) => notice.split(' ')[0])
  expect(dependencies.filter((name) => bundled.includes(name))).toEqual(['secp256k1', 'zod'])
})

test('redoubt/signer, which a verifier of keys imports, does not load the host', () => {
  const options = { bundle: true, write: false, metafile: true, format: 'esm', platform: 'node', packages: 'external' }
  const loadsHost = (entry) => {
    const { inputs } = buildSync({ ...options, absWorkingDir: ROOT, entryPoints: [entry], logLevel: 'silent' }).metafile
    return Object.keys(inputs).some((path) => path.startsWith('dist/host/'))
  }
  expect(loadsHost('dist/signer.js')).toBe(false)
  expect(loadsHost('dist/index.js')).toBe(true)
})
