import { symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { inspectManifest } from 'redoubt'
import { expect, test } from 'vitest'
import { failureOf } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const HEAD = 'name = "x"\n[control]\nlisten = "127.0.0.1:0"\n'
const MODULE = `${HEAD}[modules.m]\nsource = "./m.ts"\n`
const SIGNER = `${MODULE}calls = ["signer.sign"]\n[modules.signer]\nuse = "signer"\n`
const ID = `"0x${'ab'.repeat(32)}"`

const inspect = (toml) =>
  inspectManifest(
    join(
      folderWith({
        'redoubt.toml': toml,
        'm.ts': 'export default {}',
        'broken.ts': '\nconst = 1',
        'needy.ts': "import 'absent'",
      }),
      'redoubt.toml',
    ),
  )

test('a grant left out is denied, except logs', async () => {
  expect((await inspect(MODULE)).modules[0].grants).toEqual({
    calls: [],
    connect: [],
    listen: {},
    secrets: [],
    parameters: [],
    store: false,
    logs: true,
    flashtestation: false,
    memory: 256 * 2 ** 20,
  })
})

test.each([
  [`${MODULE}# conect\nconect = []`, 'line 7: modules.m.conect is an unknown key; the nearest known key is "connect"'],
  [`opertors = []\n${HEAD}`, 'line 1: opertors is an unknown key; the nearest known key is "operators"'],
  [
    `${MODULE}listen.api = { adress = "a:1" }`,
    'line 6: modules.m.listen.api.adress is an unknown key; the nearest known key is "address"',
  ],
  [`${MODULE}store = true\n[modules.n]\nsource = "./m.ts"\nstore = 1`, 'line 9: modules.n.store must be true or false'],
  ['name = "x"', 'control is required'],
  [`${MODULE}operators = []`, 'line 6: modules.m.operators is an unknown key; it belongs at the top'],
  [HEAD.replace('name ', 'name\u00a0'), 'U+00A0'],
  [
    `${SIGNER.replace('signer.sign', 'signer.sgin')}config.chain = "hoodi"`,
    'line 6: modules.m.calls names "signer.sgin"',
  ],
  ['name = "x"\n[control]\nlisten = 7936', 'line 3: control.listen must be host:port'],
  [`${HEAD}[modules.m\n`, 'line 4, column'],
  [`${HEAD}[modules.m]`, 'line 4: modules.m needs exactly one of `use`'],
  [`${HEAD}[modules."a.b"]\nuse = "signer"`, 'must start with a letter'],
  [
    `${HEAD}[modules.m]\nuse = "singer"`,
    'line 5: modules.m.use is "singer", but the built-in modules are: archive, builder, delegator, flashtestation, gateway, pbs, signer',
  ],
  [`${HEAD}[modules.m]\nsource = "./absent.ts"`, 'absent.ts does not exist'],
  [
    `${HEAD}[modules.m]\nsource = "./broken.ts"`,
    'line 5: modules.m.source cannot be loaded: broken.ts, line 2: Expected identifier',
  ],
  [`${HEAD}[modules.m]\nsource = "./needy.ts"`, 'needy.ts, line 1: Could not resolve "absent"'],
  [`${MODULE}memory = "128"`, 'line 6: modules.m.memory is "128", but must be a size'],
  [`${MODULE}connect = ["example.com"]`, 'line 6: modules.m.connect[0] '],
  [`${MODULE}calls = ["n.sign"]`, 'line 6: modules.m.calls names the module "n", which is not in the manifest'],
  [`${MODULE}calls = ["n.a"]\n[modules.n]\nsource = "./m.ts"\ncalls = ["m.b"]`, 'start-up cycle m → n → m'],
  [`${MODULE}config = { wei = 10000000000000000 }`, 'modules.m.config.wei is too large to keep exactly'],
  [`${MODULE}config = { day = 2026-01-01 }`, 'modules.m.config.day is a date'],
  [`operators = ["0x70997970c51812dc3A010C7d01b50e0d17dc79C8"]\n${HEAD}`, 'with a right checksum'],
  [SIGNER, 'line 7: modules.signer.config.chain must be one of mainnet, sepolia, hoodi, holesky'],
  [
    `${SIGNER}config = { chain = "hoodi", caller = {} }`,
    'line 9: modules.signer.config.caller is an unknown key; the nearest known key is "callers"',
  ],
  [
    `${SIGNER}config = { chain = "hoodi", callers.n.signing_id = ${ID} }`,
    'names the caller "n", but no module of that name calls',
  ],
  [`${SIGNER}config = { chain = "hoodi", callers.m.signing_id = { parameter = "id" } }`, 'in the manifest itself'],
  [
    `${SIGNER}config = { chain = "hoodi", callers = { m.signing_id = ${ID}, n.signing_id = ${ID} } }\n[modules.n]\nsource = "./m.ts"\ncalls = ["signer.sign"]`,
    'gives m and n one signing ID',
  ],
])('mistake %# is reported with its place and cause', async (toml, message) => {
  expect(await failureOf(inspect(toml))).toMatchObject({
    code: 'MANIFEST_INVALID',
    message: expect.stringContaining(message),
  })
})

test('a manifest that is missing, or in a legacy code page, is named as such', async () => {
  expect((await failureOf(inspectManifest(join(folderWith(), 'none.toml')))).message).toMatch(
    /none.toml: there is no such file/,
  )
  expect((await failureOf(inspect(Buffer.from(HEAD.replace('"x"', '"é"'), 'latin1')))).code).toBe('TEXT_ENCODING')
})

test.each([
  ["import '../outside.json'", 'imports "../outside.json", which lies outside'],
  [
    "import secret from './m.token' with { type: 'text' }; export default secret",
    'is not TypeScript, JavaScript or JSON',
  ],
  ["import 'reads-text'", 'is not TypeScript, JavaScript or JSON'],
  ["import 'reads-json'", 'imports "../../keystore.json", which lies outside'],
  ["import 'reads-all'", 'keystore.json'],
])('an import cannot copy a file of the host into a module: %s', async (code, message) => {
  const folder = folderWith({
    'outside.json': '{}',
    'enclave/redoubt.toml': MODULE,
    'enclave/m.ts': code,
    'enclave/m.token': 'secret',
    'enclave/keystore.json': '{}',
    'enclave/node_modules/reads-text/index.js':
      "import token from '../../m.token' with { type: 'text' }; console.log(token)",
    'enclave/node_modules/reads-json/index.js': "require('../../keystore.json')",
    'enclave/node_modules/reads-all/index.js': "require('../../key' + process.argv[0] + '.json')",
  })
  expect((await failureOf(inspectManifest(join(folder, 'enclave/redoubt.toml')))).message).toContain(message)
})

test("a module may import its package's JSON, and a linked workspace package", async () => {
  const folder = folderWith({
    'app/package.json': '{ "name": "app" }',
    'app/abi.json': '[]',
    'app/deploy/redoubt.toml': MODULE,
    'app/deploy/m.ts': "import abi from '../abi.json' with { type: 'json' }; import 'shared'; export default abi",
    'shared/package.json': '{ "name": "shared" }',
    'shared/index.js': "import './more.js'",
    'shared/more.js': '',
    'node_modules/.keep': '',
  })
  symlinkSync(join(folder, 'shared'), join(folder, 'node_modules/shared'))
  expect((await inspectManifest(join(folder, 'app/deploy/redoubt.toml'))).modules).toHaveLength(1)
})
