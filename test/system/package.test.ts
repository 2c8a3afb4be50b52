// Installs the last commit as a user would. This needs git and the npm registry.
import { execFile } from 'node:child_process'
import { createHash } from 'node:crypto'
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { ENTRY_POINTS, PACKAGE } from '../integration/released/releases.js'
import { redoubt, runHost, runUntilReady } from '../support/commands.js'
import { folderWith, makeFolder, ROOT, removeFolder } from '../support/folders.js'
import { build } from '../support/images.js'
import { followTutorial } from './tutorial.js'
import { importingAll, TYPED_USE, USE_WITH_LIBRARIES } from './type-checks.js'

const SLOW = 900_000
const MAX_INSTALLED_BYTES = 70e6
/** From before its `http` took a `fetchFn`. */
const OLD_VIEM = 'viem@2.21.0'

const run = (program, args, cwd) => promisify(execFile)(program, args, { cwd })
const commandIn = (cwd, name = 'redoubt') => ({ command: [join(cwd, 'node_modules/.bin', name)], cwd })
const asTested = (name) => `${name}@${PACKAGE.devDependencies[name]}`

/** A project outside the checkout, with nothing installed but `packages`. */
async function projectWith(packages, files = {}) {
  const folder = folderWith({ 'package.json': '{ "type": "module" }', ...files })
  await run('npm', ['install', ...packages], folder)
  return folder
}

const clone = makeFolder()
const sources = { 'a git URL': `git+${pathToFileURL(clone)}` }
let workloadId = ''

beforeAll(async () => {
  await run('git', ['clone', '--quiet', ROOT, clone])
  await run('npm', ['ci'], clone)
  const [{ filename }] = JSON.parse((await run('npm', ['pack', '--json', '--ignore-scripts'], clone)).stdout)
  sources['npm pack'] = join(clone, filename)
  const command = [process.execPath, join(clone, 'dist/cli.js')]
  workloadId = (
    await redoubt(['inspect', 'examples/commitment/redoubt.toml', '--json'], { command, cwd: clone })
  ).json().workloadId
}, SLOW)
afterAll(() => removeFolder(clone))

test.each(['npm pack', 'a git URL'])(
  "installed from %s into an empty folder, it is small, gives the clone's workload ID and image, and its types check",
  async (source) => {
    const cwd = await projectWith([sources[source]])
    const kibibytes = Number.parseInt((await run('du', ['-sk', 'node_modules'], cwd)).stdout, 10)
    console.log(`Installed from ${source}: ${((kibibytes * 1024) / 1e6).toFixed(1)} MB`)
    expect(kibibytes * 1024).toBeLessThanOrEqual(MAX_INSTALLED_BYTES)

    cpSync(join(cwd, 'node_modules/redoubt/examples/commitment'), cwd, { recursive: true })
    const installed = commandIn(cwd)
    const host = await runHost('redoubt.toml', installed)
    const pins = ['--trust-root', host.trustRoot, '--workload-id', workloadId]
    const attested = await redoubt(['attest', host.endpoints.control, '--json', ...pins], installed)
    expect(attested.json()).toMatchObject({
      ok: true,
      modulesProven: true,
      modules: [{ name: 'da' }, { name: 'signer' }],
    })

    expect(await redoubt(['dev', '--port', '0', '--blocks', '1'], installed)).toMatchObject({ code: 0 })

    const example = 'examples/image/redoubt.toml'
    const ours = await build(join(ROOT, example), 'tdx')
    const theirs = await build(join(cwd, 'node_modules/redoubt', example), 'tdx', [], installed)
    expect(theirs.files.map(({ sha256 }) => sha256)).toEqual(ours.files.map(({ sha256 }) => sha256))

    await expectStrictTypes(cwd)
  },
  SLOW,
)

/** With the declarations themselves checked too, and nothing installed besides the compiler and Node's types. */
async function expectStrictTypes(cwd) {
  await run('npm', ['install', asTested('typescript'), asTested('@types/node')], cwd)
  writeFileSync(join(cwd, 'all.ts'), importingAll(ENTRY_POINTS))
  writeFileSync(join(cwd, 'typed.ts'), TYPED_USE)
  cpSync(join(cwd, 'node_modules/redoubt/examples'), join(cwd, 'examples'), { recursive: true })
  const examples = ['examples/demo.ts', 'examples/commitment/da-commit.ts', 'examples/starter/module.ts']
  const strict = ['--noEmit', '--strict', '--target', 'es2023', '--lib', 'es2023', 'all.ts', 'typed.ts', ...examples]
  for (const modules of ['--module nodenext', '--module esnext --moduleResolution bundler']) {
    const result = await redoubt([...strict, ...modules.split(' ')], commandIn(cwd, 'tsc'))
    expect(result, modules).toMatchObject({ code: 0, stdout: '' })
  }
}

test('a module that bundles the verifier has one hash, from the clone and from the tarball', {
  timeout: SLOW,
}, async () => {
  const source = `import { verifyEvidence } from 'redoubt/attestation'
    export default { name: 'verifier', services: { verify: (evidence) => verifyEvidence(evidence) }, start() {} }`
  const cwd = await projectWith([sources['npm pack']], { 'module.js': source })
  const hashBy = async (options) => (await redoubt(['module', 'build', '.', '--json'], options)).json().hash
  const ofClone = await hashBy({ command: [process.execPath, join(clone, 'dist/cli.js')], cwd })
  expect(ofClone).toMatch(/^0x/)
  expect(await hashBy(commandIn(cwd))).toBe(ofClone)
})

test("its types fit those of a project's own viem and prom-client", { timeout: SLOW }, async () => {
  const libraries = ['typescript', '@types/node', 'viem', 'prom-client'].map(asTested)
  const cwd = await projectWith([sources['npm pack'], ...libraries], { 'use.ts': USE_WITH_LIBRARIES })
  const flags = ['--noEmit', '--strict', '--skipLibCheck', '--target', 'es2023', '--module', 'nodenext', 'use.ts']
  expect(await redoubt(flags, commandIn(cwd, 'tsc'))).toMatchObject({ code: 0, stdout: '' })
})

const ASK_CHAIN_ID = `
import { readFileSync } from 'node:fs'
import { attestedHttp } from 'redoubt/attestation'
const { endpoints, workloadId, trustRoot } = JSON.parse(readFileSync('dev.jsonl', 'utf8'))
const transport = attestedHttp(endpoints['builder.orders'], { workloadId, trustRoot: readFileSync(trustRoot) })
console.log(await transport({}).request({ method: 'eth_chainId' }))`

test('the examples run from the tarball alone, and attestedHttp with no viem or an old one', {
  timeout: SLOW,
}, async () => {
  const cwd = await projectWith([sources['npm pack']], { 'ask.js': ASK_CHAIN_ID })
  const examples = join(cwd, 'node_modules/redoubt/examples')
  const node = async (...args) => (await run(process.execPath, args, cwd)).stdout

  // Node 20 runs no TypeScript.
  await run(join(cwd, 'node_modules/.bin/esbuild'), [join(examples, 'demo.ts'), '--outfile=demo.js'], cwd)
  expect((await node('demo.js')).match(/verified: built by that workload/g)).toHaveLength(3)
  const starter = await redoubt(['inspect', join(examples, 'starter/redoubt.toml')], commandIn(cwd))
  expect(starter, 'a lone module that imports zod').toMatchObject({ code: 0 })

  const { ready } = await runUntilReady(['dev', '--port', '0', '--slot-seconds', '6', '--json'], commandIn(cwd))
  writeFileSync(join(cwd, 'dev.jsonl'), JSON.stringify(ready))
  expect(await node(join(examples, 'preconfirm.js'), 'dev.jsonl')).toContain("status: 'kept'")
  expect(await node('ask.js')).toBe('0x539\n')
  await run('npm', ['install', OLD_VIEM], cwd)
  expect(await node('ask.js')).toBe('0x539\n')
})

test('publint has nothing to say of the tarball', async () => {
  const { stdout } = await run(join(ROOT, 'node_modules/.bin/publint'), [
    sources['npm pack'],
    '--strict',
    '--level',
    'warning',
  ])
  expect(stdout).toContain('All good')
})

test('the tutorial works word for word, from the tarball in an empty folder', { timeout: SLOW }, async () => {
  const folder = folderWith()
  cpSync(sources['npm pack'], join(folder, basename(sources['npm pack'])))
  const printed = await followTutorial(readFileSync(join(clone, 'docs/tutorial.md'), 'utf8'), folder)
  expect(printed.match(/^\S+ pass 2$/gm)).toHaveLength(2)
  expect(printed).toMatch(/"signature":"0x\w{192}"/)
  expect(printed).toContain(`The module committed to ${createHash('sha256').update('hello').digest('hex')}`)
  const [, hash] = /^Hash +(0x\w{64})$/m.exec(printed)
  const { stdout } = await run('npx', ['redoubt', 'inspect', 'redoubt.toml'], join(folder, 'commit'))
  expect(stdout).toContain(hash)
})
