import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspectManifest } from 'redoubt'
import { createTdxSimulator, verifyEvidence } from 'redoubt/attestation'
import { beforeAll, expect, test } from 'vitest'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../support/enclaves.js'
import { folderWith, makeFolder, removeFolder } from '../../support/folders.js'

const FILES = {
  'redoubt.toml': `name = "example"
operators = ["0x70997970C51812dc3A010C7d01b50e0d17dc79C8"]
[control]
listen = "127.0.0.1:0"
[modules.signer]
use = "signer"
config = { chain = "hoodi" }
[modules.da]
source = "./index.ts"
config = { fee = 1, note = """two
lines""" }
calls = ["signer.sign", "signer.pubkeys"]
connect = ["127.0.0.1:9000"]
listen.api = { address = "127.0.0.1:0", tls = "attested" }
secrets = ["api-key"]
store = true
memory = "128MiB"
`,
  'index.ts': `import { defineModule } from 'redoubt/module'
import legacy from 'legacy'
import { greeting } from './lib/greeting.js'
const unused: number = 1
export default defineModule({ name: 'da', start({ log }) { log.info(greeting + legacy) } })
`,
  'lib/greeting.ts': 'export const greeting = `hello\nthere`\n',
  'node_modules/legacy/index.js': "module.exports = require('node:path').sep + 'v1'\n",
}

const edit = (file, from, to) => {
  expect(FILES[file]).toContain(from)
  return { ...FILES, [file]: FILES[file].replace(from, to) }
}
const everyFile = (change) => Object.fromEntries(Object.entries(FILES).map(([path, text]) => [path, change(text)]))
const idOf = async (files, path = 'redoubt.toml', options = {}) =>
  (await inspectManifest(join(folderWith(files), path), options)).workloadId

let original = ''
beforeAll(async () => {
  const folder = makeFolder(FILES)
  original = (await inspectManifest(join(folder, 'redoubt.toml'))).workloadId
  removeFolder(folder)
})

test.each([
  ['code', 'index.ts', "name: 'da'", "name: 'db'"],
  ['code that nothing uses', 'index.ts', 'number = 1', 'number = 2'],
  ["a variable's name", 'index.ts', 'unused', 'unusee'],
  ['an imported file', 'lib/greeting.ts', 'hello', 'hallo'],
  ['a dependency', 'node_modules/legacy/index.js', 'v1', 'v2'],
  ['a setting', 'redoubt.toml', 'fee = 1', 'fee = 2'],
  ["a setting's type", 'redoubt.toml', 'fee = 1', 'fee = "1"'],
  ["a built-in's setting", 'redoubt.toml', 'hoodi', 'sepolia'],
  ['calls', 'redoubt.toml', ', "signer.pubkeys"', ''],
  ['connect', 'redoubt.toml', '9000', '9001'],
  ['listen', 'redoubt.toml', 'tls = "attested"', 'tls = "none"'],
  ['secrets', 'redoubt.toml', 'api-key', 'api-kez'],
  ['store', 'redoubt.toml', 'store = true', 'store = false'],
  ['memory', 'redoubt.toml', '128MiB', '129MiB'],
  ['logs', 'redoubt.toml', 'store = true', 'store = true\nlogs = false'],
  ['flashtestation', 'redoubt.toml', 'store = true', 'store = true\nflashtestation = true'],
  ['a time limit', 'redoubt.toml', 'store = true', 'store = true\nhang_seconds = 31'],
  ['an operator', 'redoubt.toml', '0x70997970C51812dc3A010C7d01b50e0d17dc79C8', `0x${'1'.repeat(40)}`],
  ["the store key's holder", 'redoubt.toml', '[control]', 'store.key = "operator"\n[control]'],
  ['the control address', 'redoubt.toml', 'listen = "127.0.0.1:0"', 'listen = "127.0.0.2:0"'],
  ['the name', 'redoubt.toml', 'example', 'exampla'],
])('a change to %s changes the workload ID', async (_, file, from, to) => {
  expect(await idOf(edit(file, from, to))).not.toBe(original)
})

test('running without a sandbox changes the workload ID', async () => {
  expect(await idOf(FILES, 'redoubt.toml', { sandbox: false })).not.toBe(original)
})

test.each([
  ['CRLF', () => everyFile((text) => text.replaceAll('\n', '\r\n'))],
  ['a byte-order mark', () => everyFile((text) => `\uFEFF${text}`)],
  ['a UTF-16 manifest', () => ({ ...FILES, 'redoubt.toml': Buffer.from(`\uFEFF${FILES['redoubt.toml']}`, 'utf16le') })],
  ['a comment in the manifest', () => edit('redoubt.toml', '[control]', '# why\n\n[control]  # what')],
  ['a comment in the code', () => edit('index.ts', 'const unused', '/*! why */\n// what\n  const unused')],
  [
    'the order of keys',
    () => edit('redoubt.toml', 'store = true\nmemory = "128MiB"', 'memory = "128MiB"\nstore = true'),
  ],
  [
    'the order of settings',
    () => edit('redoubt.toml', 'fee = 1, note = """two\nlines"""', 'note = "two\\nlines", fee = 1'),
  ],
  [
    'the order of grants',
    () => edit('redoubt.toml', '"signer.sign", "signer.pubkeys"', '"signer.pubkeys", "signer.sign"'),
  ],
  ['a default spelt out', () => edit('redoubt.toml', 'store = true', 'store = true\nlogs = true')],
  ['another unit', () => edit('redoubt.toml', '128MiB', '131072KiB')],
  [
    "an address's case",
    () => edit('redoubt.toml', 'C51812dc3A010C7d01b50e0d17dc79C8', 'c51812dc3a010c7d01b50e0d17dc79c8'),
  ],
  [
    'the order of modules',
    () => {
      const [top, signer, da] = FILES['redoubt.toml'].split(/(?=\[modules)/)
      return { ...FILES, 'redoubt.toml': top + da + signer }
    },
  ],
])('%s does not change the workload ID', async (_, files) => {
  expect(await idOf(files())).toBe(original)
})

test('moving the folder, or moving and renaming the source, does not change the workload ID', async () => {
  const moved = Object.entries(edit('redoubt.toml', './index.ts', './src/renamed.ts')).map(([path, text]) => [
    path.startsWith('node_modules')
      ? path
      : `deep/er/${path.endsWith('.ts') ? 'src/' : ''}${path.replace('index', 'renamed')}`,
    text,
  ])
  expect(await idOf(Object.fromEntries(moved), 'deep/er/redoubt.toml')).toBe(original)
})

test('a running enclave proves what inspect predicts, and goes on running the measured bytes', async () => {
  const folder = folderWith(FILES)
  const predicted = await inspectManifest(join(folder, 'redoubt.toml'))
  const enclave = await boot(join(folder, 'redoubt.toml'))
  writeFileSync(join(folder, 'lib/greeting.ts'), "export const greeting = 'swapped'")
  process.kill(enclave.starts('da')[0].pid, 'SIGKILL')
  await eventually(() => expect(enclave.logs.filter(({ msg }) => msg === 'hello\nthere/v1')).toHaveLength(2))

  const document = (await enclave.fetch('/v1/evidence?nonce=0xabcd')).json()
  const verify = (evidence, nonce) =>
    verifyEvidence(Buffer.from(JSON.stringify(evidence)), { ...enclave.checks, nonce })
  const { eventLog, platform, workloadIds, warnings, ...facts } = predicted
  expect([platform, workloadIds, warnings]).toEqual(['sim-tdx', [enclave.workloadId], []])
  expect(await verify(document, 'abcd')).toMatchObject({ ...facts, simulated: true, modulesProven: true })
  expect(document.eventLog).toBe(eventLog)
  expect((await failureOf(verify(document, 'abce'))).code).toBe('BINDING_MISMATCH')
  const edited = { ...document, eventLog: eventLog.replace('"127.0.0.1:9000"', '') }
  expect((await failureOf(verify(edited, 'abcd'))).code).toBe('EVENT_LOG_MISMATCH')
})

test('a built folder and a package run as modules too', async () => {
  const code = (word) => `export default { name: 'm', start() { console.log('${word}') } }`
  const files = {
    'built/redoubt-module.json': '{ "format": 1 }',
    'built/module.mjs':
      "import { readFileSync } from 'node:fs'\n" +
      code('built').replace("'built'", "readFileSync('data/word', 'utf8')"),
    'built/data/word': 'built',
    'node_modules/their-module/package.json': '{ "exports": "./main.js" }',
    'node_modules/their-module/main.js': `await 0; ${code('packaged')}`,
    'redoubt.toml':
      'name = "x"\ncontrol.listen = "127.0.0.1:0"\nmodules.a.source = "./built"\nmodules.b.source = "their-module"',
  }
  const enclave = await boot(join(folderWith(files), 'redoubt.toml'))
  await eventually(() =>
    expect(enclave.logs.map(({ msg }) => msg)).toEqual(expect.arrayContaining(['built', 'packaged'])),
  )
  expect(await idOf({ ...files, 'built/data/word': 'other' })).not.toBe(enclave.workloadId)
})

test('where RTMR3 cannot be extended, the host starts only if the command line names its log', async () => {
  const manifest = manifestOf({ m: puppet() })
  const enclave = await boot(manifest, { platform: createTdxSimulator({ rtmrExtension: false }) })
  const result = await verifyEvidence(Buffer.from(JSON.stringify(await enclave.evidence('01'))), enclave.checks)
  expect([BigInt(result.registers.rtmr3), result.modules[0].name]).toEqual([0n, 'm'])
  const logs = []
  const platform = createTdxSimulator({ rtmrExtension: false, commandLine: 'quiet' })
  expect((await failureOf(boot(manifest, { platform, log: { write: (line) => logs.push(line) } }))).message).toContain(
    'redoubt.log',
  )
  expect(logs.join()).not.toContain('Started')
})

test('a module gets evidence only for typed bindings, and a flashtestation only with its grant', async () => {
  const enclave = await boot(manifestOf({ m: puppet(), emitter: puppet({ flashtestation: true }) }))
  const { collateral } = await enclave.evidence('01')
  const verify = (quote, binding) => verifyEvidence(quote, { ...enclave.checks, collateral, binding })
  const data = Buffer.alloc(64, 1)
  const quote = await enclave.inModule('m', ({ attestation }, bytes) => attestation.statement(bytes), data)
  expect((await verify(quote, { kind: 'statement', module: 'm', data })).reportData).not.toContain('01'.repeat(8))
  expect((await failureOf(verify(quote, { kind: 'statement', module: 'emitter', data }))).code).toBe('BINDING_MISMATCH')

  const attestKey = ({ attestation }) => attestation.flashtestation(Buffer.alloc(20, 2))
  expect((await failureOf(enclave.inModule('m', attestKey))).code).toBe('FLASHTESTATION_NOT_GRANTED')
  expect((await verify(await enclave.inModule('emitter', attestKey))).reportData).toMatch(
    /^0x(02){20}c5d24601.{56}(00){12}$/,
  )
})
