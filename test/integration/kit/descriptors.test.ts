// A third party's descriptor and hooks get what the built-in modules' do.
import { execFileSync } from 'node:child_process'
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildModule, inspectManifest, moveKeys } from 'redoubt'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { newKey } from '../../support/builder-messages.js'
import { boot, eventually, failureOf, manifestOf, operatorKey, puppet, tcpServer } from '../../support/enclaves.js'
import { COMMITTER, pubkeyOf } from '../../support/fabric.js'
import { folderWith, makeFolder, ROOT, removeFolder } from '../../support/folders.js'
import { SIGNER_CHAIN } from '../../support/signer-api.js'

const DESCRIPTOR = 'redoubt-descriptor.json'
const EMPTY_MODULE = "export default { name: 'm', start() {} }"

function withPackages(folder) {
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
  return folder
}

/** A module's project. `hooks` is the text of the object that its hooks file exports. */
function project(descriptor, hooks, files = {}) {
  return folderWith({
    [DESCRIPTOR]: JSON.stringify({ format: 1, ...(hooks && { hooks: 'hooks.js' }), ...descriptor }),
    'module.ts': EMPTY_MODULE,
    ...(hooks && { 'hooks.js': `export default ${hooks}` }),
    ...files,
  })
}

const inspected = async (entry, others, rest) =>
  (await inspectManifest(manifestOf({ m: entry, ...others }, rest))).modules.find(({ name }) => name === 'm')
const refusal = async (...args) => (await failureOf(inspected(...args))).message

describe("a copy of the signer, built as a third party's module", () => {
  const copy = makeFolder()
  const built = join(copy, 'dist')
  const config = { chain: SIGNER_CHAIN, delegation_keys: 'all', threads: 2 }
  const calls = ['signer.pubkeys', 'signer.generateProxy', 'signer.signProxy', 'signer.signDelegation']
  const fleetWith = (use, fleet) =>
    manifestOf(
      { signer: { use, config }, m: puppet({ calls }) },
      { store: { key: 'operator' }, fleet: { listen: '127.0.0.1:0', ...fleet } },
    )
  beforeAll(async () => {
    cpSync(join(ROOT, 'modules/signer'), copy, { recursive: true })
    await buildModule(withPackages(copy))
  })
  afterAll(() => removeFolder(copy))

  test("has the built-in signer's grants, time limits and protected keys, and its own hash", async () => {
    const [ours, theirs] = [await inspectManifest(fleetWith('signer')), await inspectManifest(fleetWith(built))]
    expect(theirs.manifest).toEqual(ours.manifest)
    expect(theirs.manifest.host.fleet.protectedKeys.signer.secrets).toEqual(['keystores'])
    expect(theirs.modules[1]).toEqual({ ...ours.modules[1], hash: expect.not.stringContaining(ours.modules[1].hash) })
    const shared = await failureOf(inspectManifest(fleetWith(built, { share: ['signer.keystores'] })))
    expect(shared.message).toMatch(/under slashing protection/)
  })

  test('answers the Signer API for a program, under any name and from any folder', async () => {
    const program = { program: '/bin/true', calls: ['a.api', 'keys.api'] }
    const modules = { a: puppet(), keys: { use: built, config: { chain: SIGNER_CHAIN } }, program }
    const { modules: inspected, eventLog } = await inspectManifest(manifestOf(modules))
    expect(inspected[2].settings.signerApi).toBe('keys.api')
    expect(eventLog).not.toContain(copy)
  })

  test("signs on its threads, and gives its keys to a peer only on an operator's order, with their history", async () => {
    const simulatorRoot = join(folderWith(), 'root.pem')
    const source = await boot(fleetWith(built), { simulatorRoot })
    const target = await boot(fleetWith(built), { simulatorRoot, peers: [source.endpoints.fleet] })
    const key = newKey()
    const pubkey = pubkeyOf(key)
    const keystores = JSON.stringify({ format: 1, keystores: [{ secret: key.toHex() }] })
    await source.provision({ 'store-key': '11'.repeat(32), 'signer.keystores': keystores })
    const bothRunning = () => eventually(() => expect([source.health().ok, target.health().ok]).toEqual([true, true]))
    await bothRunning()
    const call = (enclave, service, request) =>
      enclave.inModule('m', ({ bus }, [name, sent]) => bus.call(name, sent), [`signer.${service}`, request])
    const delegate = (enclave, to) =>
      call(enclave, 'signDelegation', {
        proposer: pubkey,
        delegate: pubkeyOf(to),
        committer: COMMITTER,
        slot: 7,
        metadata: '0x',
      })

    const { message } = await call(source, 'generateProxy', { pubkey, scheme: 'bls' })
    const signatures = await source.inModule(
      'm',
      ({ bus }, proxy) => {
        const sign = (nonce) => bus.call('signer.signProxy', { proxy, objectRoot: new Uint8Array(32), nonce })
        return Promise.all(Array.from({ length: 64 }, (_, nonce) => sign(nonce)))
      },
      message.proxy,
    )
    expect(new Set(signatures.map(({ signature }) => signature)).size).toBe(64)
    expect(readdirSync(built)).toContain('signing-thread.mjs')
    await delegate(source, newKey())
    expect(await call(target, 'pubkeys')).toEqual({ pubkeys: [] })

    const order = { operator: operatorKey, module: 'signer', to: target.endpoints.control }
    await moveKeys(source.endpoints.control, { ...source.checks, ...order })
    await bothRunning()
    expect([await call(source, 'pubkeys'), await call(target, 'pubkeys')]).toEqual([
      { pubkeys: [] },
      { pubkeys: [pubkey] },
    ])
    expect((await failureOf(delegate(target, newKey()))).code).toBe('DELEGATION_CONFLICT')
    expect([source.health().modules.signer.restarts, target.health().modules.signer.restarts]).toEqual([0, 0])
  })
})

test('`use` accepts the grants that a descriptor asks for, and `source` only what protects keys', async () => {
  const folder = project({
    start_seconds: 90,
    grants: { store: true, secrets: ['key'], connect: ['127.0.0.1:9'], memory: '64MiB' },
    protected_keys: { secrets: ['key'], prefixes: ['history/'], are_stored: false },
  })
  expect((await inspected({ use: folder })).grants).toMatchObject({
    store: true,
    secrets: ['key'],
    connect: ['127.0.0.1:9'],
    memory: 64 * 2 ** 20,
  })
  expect((await inspected({ use: folder, store: false })).grants.store).toBe(false)
  for (const source of [folder, join(folder, 'module.ts')]) {
    const { modules, manifest } = await inspectManifest(
      manifestOf({ m: { source } }, { fleet: { listen: '127.0.0.1:0' } }),
    )
    expect(modules[0].grants).toMatchObject({ store: false, secrets: [], connect: [] })
    expect(manifest.host.fleet.protectedKeys).toEqual({
      m: { secrets: ['key'], prefixes: ['history/'], areStored: false },
    })
    expect(manifest.host.timeouts.m.startSeconds).toBe(90)
  }
})

test('a source, its built folder and that folder as a package give one workload ID, and a thread runs', async () => {
  const files = {
    'module.ts': `import { once } from 'node:events'
      import { Worker } from 'node:worker_threads'
      const square = () => once(new Worker(new URL('./square.mjs', import.meta.url), { workerData: 7 }), 'message')
      export default { name: 'm', services: { square: async () => (await square())[0] }, start() {} }`,
    'threads/square.ts': `import { parentPort, workerData } from 'node:worker_threads'
      parentPort?.postMessage((workerData as number) ** 2)`,
  }
  const folder = project({ threads: ['threads/square.ts'] }, '{ grants: ({ node }) => ({ connect: [node] }) }', files)
  const manifestFor = (use) =>
    manifestOf({ m: { use, config: { node: '127.0.0.1:9' } }, caller: puppet({ calls: ['m.square'] }) })
  const user = folderWith()
  const { hash, path } = await buildModule(folder, { out: join(user, 'node_modules/@acme/square') })
  const enclave = await boot(manifestFor(folder))
  expect(await enclave.inModule('caller', ({ bus }) => bus.call('m.square'))).toBe(49)
  const asPackage = await inspectManifest(async () => ({ manifest: manifestFor('@acme/square'), folder: user }))
  expect(asPackage.modules[1]).toMatchObject({ hash, grants: { connect: ['127.0.0.1:9'] } })
  expect([asPackage.workloadId, (await inspectManifest(manifestFor(path))).workloadId]).toEqual([
    enclave.workloadId,
    enclave.workloadId,
  ])
})

test("a mistake in a third party's settings is reported with its line and the nearest key", async () => {
  const folder = project({ hooks: 'hooks.ts' }, undefined, {
    'hooks.ts': `import { defineHooks } from 'redoubt/module'
      import * as z from 'zod'
      export default defineHooks({ settings: z.strictObject({ fee: z.int().max(9), node: z.url().optional() }) })`,
    'redoubt.toml': `name = "x"\n[control]\nlisten = "127.0.0.1:0"\n[modules.m]\nuse = "."\n[modules.m.config]\nfee = 10\nnod = "x"\n`,
  })
  const { message } = await failureOf(inspectManifest(join(withPackages(folder), 'redoubt.toml')))
  expect(message).toContain('line 8: modules.m.config.nod is an unknown key; the nearest known key is "node".')
  expect(message).toContain('line 7: modules.m.config.fee must be at most 9.')
})

test('any Standard Schema can check the settings, and what an operator sends later is left to the module', async () => {
  const issues = "[{ path: [{ key: 'fee' }], message: 'too high' }]"
  const use = project({}, `{ settings: { '~standard': { validate: () => ({ issues: ${issues} }) } } }`)
  expect(await refusal({ use, config: { fee: 1 } })).toContain('modules.m.config.fee is not valid: too high.')
  expect((await inspected({ use, config: { fee: { parameter: 'fee' } } })).grants.parameters).toEqual(['fee'])
})

test('hooks name their services, refuse callers, silence who sees private data, and ask for a lasting store', async () => {
  const use = project(
    {},
    `{
      services: ['ask'],
      grants: () => ({ calls: ['helper.rank'] }),
      sharesPrivateDataWith: () => ['helper'],
      needsLastingStore: ({ lasting }) => lasting && 'needs a store that lasts',
      checkCallers(_, callers) { if (callers.stranger) throw new Error('may not be asked by stranger to ' + callers.stranger) },
    }`,
  )
  const helper = puppet()
  const { modules } = await inspectManifest(manifestOf({ m: { use }, helper }))
  expect(modules.map(({ grants }) => grants.logs)).toEqual([false, true])
  expect(await refusal({ use }, { helper, x: puppet({ calls: ['m.aks'] }) })).toContain('but m offers: ask')
  expect(await refusal({ use }, { helper, stranger: puppet({ calls: ['m.ask'] }) })).toContain(
    'asked by stranger to ask',
  )
  expect(await refusal({ use, config: { lasting: true } }, { helper })).toContain('config needs a store that lasts')
})

test('the prover refuses a manifest that gives two modules calls to it', async () => {
  const prover = { use: 'flashtestation', config: { chain: 'mainnet', rpc_url: 'http://127.0.0.1:9' } }
  const caller = puppet({ calls: ['m.prove'] })
  expect(await refusal(prover, { a: caller, b: caller })).toContain('and not by a and b')
  const asking = { use: project({ grants: { calls: ['m.prove'] } }) }
  expect(await refusal(prover, { a: caller, b: asking })).toContain('and not by a and b')
  expect((await inspected(prover, { a: caller })).grants.flashtestation).toBe(true)
})

test('hooks read only the files that the settings name, and can reach nothing else', async () => {
  let connections = 0
  const address = await tcpServer(() => connections++)
  const outside = folderWith({ 'list.txt': 'named', 'secret.txt': 'private' })
  const secret = JSON.stringify(join(outside, 'secret.txt'))
  const use = project(
    {},
    `{
      async readFiles({ list }, readText) {
        const [fs, processes] = [await import('node:fs'), await import('node:child_process')]
        const attempt = async (action) => { try { await action(); return 'done' } catch { return 'denied' } }
        return {
          list: await readText(list),
          unnamed: await attempt(() => readText(${secret})),
          read: await attempt(() => fs.readFileSync(${secret})),
          write: await attempt(() => fs.writeFileSync(${secret}, 'changed')),
          connect: await attempt(() => fetch('http://${address}')),
          spawn: await attempt(() => processes.execFileSync(process.execPath, ['-v'])),
          home: process.env.HOME ?? 'none',
        }
      },
    }`,
  )
  expect((await inspected({ use, config: { list: join(outside, 'list.txt') } })).settings).toEqual({
    list: 'named',
    unnamed: 'denied',
    read: 'denied',
    write: 'denied',
    connect: 'denied',
    spawn: 'denied',
    home: 'none',
  })
  expect([connections, readFileSync(join(outside, 'secret.txt'), 'utf8')]).toEqual([0, 'private'])
})

test.each([
  ['that never answer', {}, '{ grants() { for (;;); } }', /hooks failed: their process took more than 1 s/, 1],
  ['that exit', {}, '{ grants: () => process.exit(0) }', /their process ended without an answer/],
  ['that export nothing', {}, 'undefined', /their default export must be defineHooks/],
  ['that ask to be a program', {}, '{ grants: () => ({ program: true }) }', /grants.program is an unknown key/],
  ['with a misspelt key', { thread: [] }, undefined, /thread is an unknown key; the nearest known key is "threads"/],
  ['that answer at length', {}, '{ services: Array(50_000).fill(0) }', /gave more than the limit of 50000 values/],
  ['of great length', { threads: Array(50_000).fill(0) }, undefined, /more than the limit of 50000 values/],
  ['of a later format', { format: 2 }, undefined, /has format 2, and this release reads 1/],
  ['that leaves its folder', { entry: '../other.ts' }, undefined, /entry must be a file in the descriptor's folder/],
  ['that names a missing file', { threads: ['gone.ts'] }, undefined, /names gone.ts, which does not exist/],
  ['whose thread would replace the module', { threads: ['module.ts'] }, undefined, /would be module.mjs/],
])('a descriptor or hooks %s are refused with the cause', async (_, descriptor, hooks, cause, start_seconds) => {
  const message = await refusal({ use: project(descriptor, hooks), start_seconds })
  expect(message).toContain('modules.m.use cannot be loaded')
  expect(message).toMatch(cause)
})

test('`use` refuses a module without a descriptor, and an entry that is a link out of its folder', async () => {
  const plain = folderWith({ 'module.ts': EMPTY_MODULE, 'secret.json': '{}' })
  expect(await refusal({ use: join(plain, 'module.ts') })).toContain(`has no ${DESCRIPTOR}. Name a module without one`)
  expect(await refusal({ source: plain })).toContain('Name the entry file')
  const linked = project({ entry: 'linked.json' })
  symlinkSync(join(plain, 'secret.json'), join(linked, 'linked.json'))
  expect(await refusal({ use: linked })).toContain('names linked.json, which is a link')
})

test('under `source`, hooks cannot gain a secret or a parameter by rewriting the settings', async () => {
  const source = project({}, "{ readFiles: ({ kind }) => ({ added: { [kind]: 'key' } }) }")
  for (const kind of ['secret', 'parameter']) {
    expect(await refusal({ source, config: { kind } })).toContain(`source has hooks that add the ${kind} "key"`)
  }
  const config = { kind: 'secret' }
  expect((await inspected({ source, config, secrets: ['key'] })).grants.secrets).toEqual(['key'])
  expect((await inspected({ use: source, config })).grants.secrets).toEqual(['key'])
})

test('a built folder cannot link its hooks to another folder, nor a descriptor be a pipe', async () => {
  const outside = folderWith({ 'module.mjs': "throw new Error('the hooks ran')" })
  const built = project({ hooks: 'hooks.js' }, undefined, { 'redoubt-module.json': '{"format":1}' })
  symlinkSync(outside, join(built, 'redoubt-hooks'))
  expect(await refusal({ use: built })).toContain('redoubt-hooks, which is a link')
  const piped = folderWith()
  execFileSync('mkfifo', [join(piped, DESCRIPTOR)])
  expect(await refusal({ use: piped })).toContain('it is not a plain file')
})

test("naming a package's entry file keeps what its descriptor protects", async () => {
  const folder = folderWith()
  const described = project({ protected_keys: { prefixes: ['history/'], are_stored: true } })
  cpSync(described, join(folder, 'node_modules/oracle'), { recursive: true })
  const manifest = manifestOf({ m: { source: 'oracle/module.ts' } }, { fleet: { listen: '127.0.0.1:0' } })
  const { host } = (await inspectManifest(async () => ({ manifest, folder }))).manifest
  expect(host.fleet.protectedKeys).toEqual({ m: { secrets: [], prefixes: ['history/'], areStored: true } })
})

test("a descriptor's connections are checked and spelt as a manifest's are", async () => {
  const asking = (target) => ({ use: project({ grants: { connect: [target] } }) })
  expect((await inspected(asking('Node.Invalid:443'))).grants.connect).toEqual(['node.invalid:443'])
  for (const target of ['nonsense', 'https://node.invalid:443@other.invalid']) {
    expect(await refusal(asking(target))).toMatch(/grants.connect\[0\] must be "host:port"/)
  }
})

test('a module bundles only the part of the SDK that it uses', async () => {
  const folder = folderWith()
  const bundleOf = async (imports, use) => {
    writeFileSync(join(folder, 'module.ts'), `${imports}\nexport default { name: 'm', start: () => ${use} }`)
    const { path } = await buildModule(folder)
    return { files: readdirSync(path), bytes: readFileSync(join(path, 'module.mjs')).length }
  }
  const light = await bundleOf(
    "import { defineModule } from 'redoubt/module'\nimport { signerClient } from 'redoubt/signer'",
    '[defineModule, signerClient]',
  )
  expect(light.bytes).toBeLessThan(4000)
  const chains = await bundleOf("import { chainSchema } from 'redoubt/ethereum'", 'chainSchema')
  expect(chains.files).not.toContain('node_modules')
  expect(chains.bytes).toBeLessThan(400_000)

  const decoding = "import { decodeTransaction } from 'redoubt/ethereum'"
  expect((await bundleOf(decoding, 'decodeTransaction')).files).toContain('node_modules')
  expect((await boot(manifestOf({ m: { source: join(folder, 'dist') } }))).health().ok).toBe(true)
})
