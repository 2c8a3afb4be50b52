// Installs the last commit as a user would. This needs git and the npm registry.
import { execFile } from 'node:child_process'
import { createHash } from 'node:crypto'
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { redoubt, runHost } from '../support/commands.js'
import { folderWith, makeFolder, ROOT, removeFolder } from '../support/folders.js'
import { build } from '../support/images.js'
import { followTutorial } from './tutorial.js'
import { TYPED_USE } from './type-checks.js'

const SLOW = 900_000
const run = (program, args, cwd) => promisify(execFile)(program, args, { cwd })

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
  'installed from %s into an empty folder, run and attest work and give the workload ID of the clone',
  async (source) => {
    const cwd = folderWith({ 'package.json': '{ "type": "module" }' })
    await run('npm', ['install', sources[source]], cwd)
    cpSync(join(cwd, 'node_modules/redoubt/examples/commitment'), cwd, { recursive: true })
    const installed = { command: [join(cwd, 'node_modules/.bin/redoubt')], cwd }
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
    const [ours, theirs] = [
      await build(join(ROOT, example), 'tdx'),
      await build(join(cwd, 'node_modules/redoubt', example), 'tdx', [], installed),
    ]
    expect(theirs.files.map(({ sha256 }) => sha256)).toEqual(ours.files.map(({ sha256 }) => sha256))

    writeFileSync(
      join(cwd, 'use.ts'),
      `import { startEnclave } from 'redoubt'
      import { verifyEvidence } from 'redoubt/attestation'
      import { startDevnet } from 'redoubt/devnet'
      import { verifyBlock } from 'redoubt/flashtestation'
      import { measureImage } from 'redoubt/image'
      // @ts-expect-error
      await measureImage('image', { boot: 'floppy' })
      const url: string = (await startEnclave({ name: 'x', control: { listen: '' } })).endpoints.control
      // @ts-expect-error The types are real, not any.
      await verifyEvidence(url, { workloadId: 5 })
      // @ts-expect-error
      await verifyBlock('latest', { rpcUrl: (await startDevnet()).chainId })`,
    )
    const flags = [
      '--noEmit',
      '--strict',
      '--skipLibCheck',
      '--target',
      'es2023',
      '--types',
      'node',
      '--typeRoots',
      join(ROOT, 'node_modules/@types'),
    ]
    const command = [process.execPath, join(ROOT, 'node_modules/typescript/bin/tsc')]
    writeFileSync(join(cwd, 'typed.ts'), TYPED_USE)
    for (const [module, resolution] of [
      ['nodenext', 'nodenext'],
      ['esnext', 'bundler'],
    ]) {
      const args = [
        ...flags,
        '--module',
        module,
        '--moduleResolution',
        resolution,
        'use.ts',
        'typed.ts',
        'da-commit.ts',
      ]
      expect(await redoubt(args, { command, cwd })).toMatchObject({ code: 0, stdout: '' })
    }
  },
  SLOW,
)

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
