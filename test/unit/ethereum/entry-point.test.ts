import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { expect, test } from 'vitest'

const ROOT = fileURLToPath(new URL('../../..', import.meta.url))
const HEAVY = ['@chainsafe/blst', '@chainsafe/ssz', '@crate-crypto/node-eth-kzg', '@lodestar/types', 'secp256k1']

/** The native and SSZ packages that a bundle of these exports still imports. */
async function heavyImportsOf(names) {
  const { metafile } = await build({
    stdin: { contents: `export { ${names} } from './ethereum/index.ts'`, resolveDir: ROOT },
    bundle: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
    write: false,
    metafile: true,
  })
  const imported = Object.values(metafile.outputs).flatMap(({ imports }) => imports.map(({ path }) => path))
  return HEAVY.filter((name) => imported.includes(name))
}

test.each([
  ['chainSchema, forkAt, declareForks, signingDomain, bidTraceRoot, nodeUrlSchema, transactionProblem', []],
  ['ExecutionClient, BeaconClient, Lookahead, HttpClient', []],
  ['decodeTransaction', ['secp256k1']],
  ['fabricRoots, ConstraintsApi', ['@chainsafe/blst']],
  ['builderForksAt', ['@chainsafe/ssz', '@lodestar/types']],
])('of native code and SSZ, a module that takes %s bundles only %j', async (names, expected) => {
  expect(await heavyImportsOf(names)).toEqual(expected)
})

test('every export has a doc comment', () => {
  const read = (file) => readFileSync(`${ROOT}ethereum/${file}.ts`, 'utf8')
  const exported = [...read('index').matchAll(/export (?:type )?\{([^}]+)\} from '(.+)\.js'/g)].flatMap(
    ([, list, file]) => list.match(/\b(?!type\b)\w+/g).map((name) => ({ name, source: read(file) })),
  )
  const bare = exported.filter(({ name, source }) => !new RegExp(`\\*/\\nexport (async )?\\w+ ${name}\\b`).test(source))
  expect(exported.map(({ name }) => name)).toContain('chainSchema')
  expect(bare.map(({ name }) => name)).toEqual([])
})
