import { cpSync, existsSync, readdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspectManifest } from 'redoubt'
import { startModule } from 'redoubt/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { manifestFile, redoubt, runHost } from '../../support/commands.js'
import { eventually, failureOf, manifestOf } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'
import { follow, serving, word, wordOf } from '../../support/on-save.js'

const node = { command: [process.execPath] }
const EMPTY = "export default { name: 'm', start() {} }"

describe('module new', () => {
  test('writes a module whose own tests pass, and a package file that points at this Redoubt', async () => {
    const folder = join(folderWith(), 'My Module')
    expect((await redoubt(['module', 'new', folder, '--json'])).json()).toMatchObject({ path: folder })
    const { name, dependencies } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
    expect([name, realpathSync(join(folder, dependencies.redoubt.replace('file:', '')))]).toEqual([
      'my-module',
      realpathSync(ROOT),
    ])

    // In place of `npm install`, which the system tests run.
    cpSync(join(ROOT, 'node_modules/zod'), join(folder, 'node_modules/zod'), { recursive: true })
    symlinkSync(ROOT, join(folder, 'node_modules/redoubt'))
    const { code, stdout } = await redoubt(['--test', '--test-reporter=tap', 'module.test.js'], {
      ...node,
      cwd: folder,
    })
    expect([code, stdout]).toEqual([0, expect.stringContaining('# pass 2\n')])
  })

  test('replaces no file', async () => {
    const folder = folderWith({ 'module.ts': 'mine' })
    expect(await redoubt(['module', 'new', folder])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('already has module.ts'),
    })
    expect(readdirSync(folder)).toEqual(['module.ts'])
  })
})

describe('module build', () => {
  /** Exports add(a, b). */
  const WASM = Buffer.from('0061736d0100000001070160027f7f017f030201000707010361646400000a09010700200020016a0b', 'hex')
  const files = {
    'add.wasm': WASM,
    'module.ts': `import { readFileSync } from 'node:fs'
      import { SecretKey } from '@chainsafe/blst'
      import { stringify } from 'smol-toml'
      import { double } from 'with-wasm'
      import bytes from './add.wasm'
      const add = (from) => new WebAssembly.Instance(new WebAssembly.Module(from)).exports.add(2, 3)
      export default { name: 'm', start() {}, services: {
        all: () => [add(bytes), add(readFileSync(new URL('./add.wasm', import.meta.url))), double(4), stringify({ a: 1 }).trim(),
          SecretKey.fromKeygen(new Uint8Array(32)).toPublicKey().toBytes().length],
      } }`,
    'node_modules/with-wasm/package.json':
      '{ "name": "with-wasm", "version": "1.0.0", "peerDependencies": { "peer": "*" } }',
    'node_modules/peer/package.json': '{ "name": "peer", "version": "1.0.0" }',
    'node_modules/peer/index.js': '',
    'node_modules/with-wasm/code.wasm': WASM,
    'node_modules/with-wasm/index.js': `const code = new WebAssembly.Module(require('fs').readFileSync(__dirname + '/code.wasm'))
      require('peer')
      exports.double = (n) => new WebAssembly.Instance(code).exports.add(n, n)`,
  }
  const project = (change = (text) => text) => {
    const folder = folderWith({ ...files, 'module.ts': change(files['module.ts']) })
    for (const name of ['@chainsafe/blst', '@chainsafe/blst-linux-x64-gnu', 'smol-toml'])
      cpSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), { recursive: true })
    return folder
  }
  const build = async (...args) => (await redoubt(['module', 'build', ...args, '--json'])).json()
  const contentOf = (folder) =>
    readdirSync(folder, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map(({ parentPath, name }) => [
        join(parentPath, name).slice(folder.length),
        readFileSync(join(parentPath, name), 'hex'),
      ])
      .sort()

  test('bundles packages, WebAssembly and a prebuilt addon, the same in any folder, and the bundle runs alone', async () => {
    const [here, there] = [project(), project()]
    const [first, second] = [await build(here), await build(there)]
    expect(first).toEqual({ ok: true, hash: second.hash, path: join(here, 'dist'), warnings: [] })
    expect(contentOf(first.path)).toEqual(contentOf(second.path))
    expect((await build(project((text) => `// A comment\n${text}`))).hash).toBe(first.hash)
    expect((await build(project((text) => text.replace('double(4)', 'double(5)')))).hash).not.toBe(first.hash)
    const { modules } = await inspectManifest(
      manifestOf({ built: { source: first.path }, plain: { source: join(here, 'module.ts') } }),
    )
    expect(modules.map(({ hash }) => hash)).toEqual([first.hash, first.hash])

    const alone = folderWith()
    cpSync(first.path, alone, { recursive: true })
    const module = await startModule(alone, { name: 'm', serves: ['all'] })
    onTestFinished(module.close)
    expect(await module.bus.call('m.all')).toEqual([5, 5, 8, 'a = 1', 48])
  })

  test('warns of what the sandbox forbids, with its line and the grant', async () => {
    const lines = [
      "import { exec } from 'node:child_process'",
      "import { writeFile } from 'node:fs/promises'",
      "import 'spawner'",
      "await writeFile('a', process.env.A)",
      "await fetch('https://granted.example/a')",
      "await fetch('https://other.example/a')",
      'server.listen(8080)',
      "network.listen('api', server) // fine",
    ]
    const spawner = { 'node_modules/spawner/index.js': "require('child_process').exec('ls')" }
    const file = manifestFile(manifestOf({ m: { source: './module.ts', connect: ['granted.example:443'] } }), {
      'module.ts': lines.join('\n'),
      ...spawner,
    })
    expect((await build(join(file, '..'))).warnings).toEqual(
      [
        /line 1: .*program = /,
        /line 4: .*store = true/,
        /line 4: .*secrets = /,
        /line 6: .*"other.example:443"/,
        /line 7: .*listen\.<name>/,
        /spawner imports child_process/,
      ].map((each) => expect.stringMatching(each)),
    )
  })

  test('replaces only an earlier build, and keeps that when the source is broken', async () => {
    const folder = folderWith({ 'module.ts': EMPTY, 'dist/mine.txt': 'mine' })
    expect((await build(folder)).error.message).toContain('--out')
    expect((await build(folder, '--out', folder)).ok).toBe(false)
    const out = join(folder, 'built')
    expect((await build(folder, '--out', out)).hash).toBe((await build(join(folder, 'module.ts'), '--out', out)).hash)
    writeFileSync(join(out, 'added.csv'), '')
    expect((await build(folder, '--out', out)).error.message).toContain('holds added.csv')
    writeFileSync(join(folder, 'module.ts'), "import 'absent'")
    expect((await build(folder, '--out', out)).error.message).toMatch(/module\.ts, line 1: Could not resolve "absent"/)
    expect([existsSync(join(out, 'module.mjs')), readdirSync(join(folder, 'dist'))]).toEqual([true, ['mine.txt']])
    expect((await build(folderWith())).error.message).toContain('has none of module.ts')
  })
})

describe('on save', () => {
  test('run --watch restarts, keeps running through a broken edit, and outlasts a failed start', async () => {
    const m = { source: './m.ts', listen: { api: { address: '127.0.0.1:0', tls: 'attested' } } }
    const file = manifestFile(manifestOf({ m }), { 'm.ts': serving(''), 'word.ts': word('one') })
    const save = (name, text) => writeFileSync(join(file, '..', name), text)
    const { next, stop } = follow(['run', file, '--platform', 'sim-tdx', '--watch'])
    const first = await next()
    expect(await wordOf(first)).toBe('one')

    save('word.ts', "export { word } from './new.js'")
    expect((await next()).error.message).toContain('Could not resolve "./new.js"')
    expect(await wordOf(first)).toBe('one')
    save('new.ts', word('two'))
    const second = await next()
    expect([await wordOf(second), second.workloadId === first.workloadId]).toEqual(['two', false])

    save('m.ts', serving("throw new Error('Not yet')"))
    expect((await next()).error.message).toMatch(/m failed to start: Not yet \(at .*m\.ts:3/)
    save('m.ts', serving(''))
    expect((await next()).workloadId).toBe(second.workloadId)
    expect(await stop()).toEqual([0, null])
    expect((await redoubt(['run', file, '--watch'])).stderr).toContain('--watch needs --platform sim-tdx')
  })
})

test('doctor reports the confinement that a module gets, and what follows from a missing program', async () => {
  const host = await runHost(manifestFile(manifestOf({ m: { source: './m.ts' } }), { 'm.ts': EMPTY }))
  await eventually(() => expect(host.starts('m')).toHaveLength(1))
  const { findings } = (await redoubt(['doctor', '--json'], { env: { PATH: '/nonexistent' } })).json()
  const byName = Object.fromEntries(findings.map((finding) => [finding.name, finding]))
  const [{ confinement, memoryLimit }] = host.starts('m')
  expect(byName).toMatchObject({
    Sandbox: { available: true, found: confinement.join(', ') },
    Landlock: { available: confinement.includes('landlock') },
    Cgroups: { available: memoryLimit === 'cgroup' },
    QEMU: { available: false, follows: expect.stringContaining('qemu-system-x86') },
  })
})

test.each([
  [{ program: './script.sh' }, /make its interpreter the program/],
  [{ program: './absent' }, /modules\.m\.program cannot be loaded.*no such file/],
  [{ program: './a', source: './a.ts' }, /exactly one of/],
  [{ source: './a.ts', args: [] }, /args is only for a module with `program`/],
  [{ program: './a', args: [{ secret: 'key' }] }, /a secret goes in env or secrets/],
  [{ program: './a', env: { PORT: 80 } }, /must be text in quotes/],
  [{ program: './a', files: { '../up': 'a' } }, /plain relative path/],
  [{ program: './a', store: true }, /Use data = true/],
  [{ program: './a', connect: ['unix:/a'] }, /only host:port/],
  [{ program: './a', listen: { api: { address: '127.0.0.1:0' } } }, /needs program_port/],
  [{ program: './a', listen: { api: { address: '0.0.0.0:80', internal: true } } }, /needs an address such as/],
])("a program's entry is refused with its cause: %j", async (m, message) => {
  expect(
    (await failureOf(inspectManifest(manifestFile(manifestOf({ m }), { 'script.sh': '#!/bin/sh\n' })))).message,
  ).toMatch(message)
})

test('the examples that embed an enclave and verify one run', async () => {
  const embedded = await redoubt([join(ROOT, 'examples/embed.js')], node)
  expect(embedded.json().signature).toMatch(/^0x\w{192}$/)

  const verify = async (entry) => {
    const modules = { signer: { use: 'signer', config: { chain: 'hoodi' } }, m: { source: './m.ts', ...entry } }
    const host = await runHost(manifestFile(manifestOf(modules), { 'm.ts': EMPTY }))
    return redoubt([join(ROOT, 'examples/verify.js'), host.endpoints.control, host.workloadId, host.trustRoot], node)
  }
  expect(await verify({})).toMatchObject({ code: 0, stdout: expect.stringContaining('Verified') })
  expect(await verify({ store: true })).toMatchObject({ code: 2, stderr: expect.stringContaining('MODULE_RULE') })
})
