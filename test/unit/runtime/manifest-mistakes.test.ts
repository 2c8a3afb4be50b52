import { join } from 'node:path'
import { expect, test } from 'vitest'
import { readManifest } from '../../../runtime/plan/manifest/read.js'
import { failureOf } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const HEAD = 'name = "x"\n[control]\nlisten = "127.0.0.1:0"\n'
const MODULE = `${HEAD}[modules.m]\nsource = "./m.ts"\n`

const inspect = (toml) => readManifest({ manifest: join(folderWith({ 'redoubt.toml': toml }), 'redoubt.toml') })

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
  ['name = "x"\n[control]\nlisten = 7936', 'line 3: control.listen must be host:port'],
  [`${HEAD}[modules.m\n`, 'line 4, column'],
  [`${HEAD}[modules."a.b"]\nuse = "signer"`, 'must start with a letter'],
  [`${MODULE}connect = ["unix:/run/\\u009b"]`, 'line 6: modules.m.connect[0] must have no control'],
  [`${MODULE}memory = "128"`, 'line 6: modules.m.memory is "128", but must be a size'],
  [`${MODULE}connect = ["example.com"]`, 'line 6: modules.m.connect[0] '],
  [`${MODULE}config = { wei = 10000000000000000 }`, 'modules.m.config.wei is too large to keep exactly'],
  [`${MODULE}config = { day = 2026-01-01 }`, 'modules.m.config.day is a date'],
  [`operators = ["0x70997970c51812dc3A010C7d01b50e0d17dc79C8"]\n${HEAD}`, 'with a right checksum'],
])('mistake %# is reported with its place and cause', async (toml, message) => {
  expect(await failureOf(inspect(toml))).toMatchObject({
    code: 'MANIFEST_INVALID',
    message: expect.stringContaining(message),
  })
})

test('a manifest that is missing, or in a legacy code page, is named as such', async () => {
  expect((await failureOf(readManifest({ manifest: join(folderWith(), 'none.toml') }))).message).toMatch(
    /none.toml: there is no such file/,
  )
  expect((await failureOf(inspect(Buffer.from(HEAD.replace('"x"', '"é"'), 'latin1')))).code).toBe('TEXT_ENCODING')
})
