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
  [`${HEAD}[modules.m]\nsource = "./absent.ts"`, 'absent.ts does not exist'],
  [
    `${HEAD}[modules.m]\nsource = "./broken.ts"`,
    'line 5: modules.m.source cannot be loaded: broken.ts, line 2: Expected identifier',
  ],
  [`${HEAD}[modules.m]\nsource = "./needy.ts"`, 'needy.ts, line 1: Could not resolve "absent"'],
  [
    `${SIGNER.replace('signer.sign', 'signer.sgin')}config.chain = "hoodi"`,
    'line 6: modules.m.calls names "signer.sgin"',
  ],
  [`${HEAD}[modules.m]`, 'line 4: modules.m needs exactly one of `use`'],
  [
    `${HEAD}[modules.m]\nuse = "singer"`,
    'line 5: modules.m.use is "singer", but the built-in modules are: archive, builder, delegator, flashtestation, gateway, pbs, signer',
  ],
  [`${MODULE}calls = ["n.sign"]`, 'line 6: modules.m.calls names the module "n", which is not in the manifest'],
  [`${MODULE}calls = ["n.a"]\n[modules.n]\nsource = "./m.ts"\ncalls = ["m.b"]`, 'start-up cycle m → n → m'],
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
])('mistake %# in or between modules is reported with its place and cause', async (toml, message) => {
  expect(await failureOf(inspect(toml))).toMatchObject({
    code: 'MANIFEST_INVALID',
    message: expect.stringContaining(message),
  })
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
