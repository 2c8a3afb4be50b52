import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import * as z from 'zod'
import { checkAgainst } from '../../../base/schema-problems.js'
import { readManifest } from '../../../runtime/plan/manifest/read.js'
import { fromCommitBoost, fromMevBoost } from '../../../tools/compat/index.js'
import { failureOf } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const HEAD = 'name = "x"\n[control]\nlisten = "127.0.0.1:0"\n'
const COMMIT_BOOST = 'chain = "Hoodi"\n[[relays]]\nurl = "http://127.0.0.1:1"\n'
const RELAYS = 'relays:\n  - url: http://127.0.0.1:1\n'

const times = (count, piece) => Array.from({ length: count }, (_, at) => piece(at)).join('')
const keyNumber = (at) => `0x${at.toString(16).padStart(96, 'a')}`
const fileWith = (text) => join(folderWith({ file: text }), 'file')
const manifest = (text) => readManifest({ manifest: fileWith(text) })
const commitBoost = (text, env = {}) => fromCommitBoost(fileWith(text), { env })({ isMeasured: false })
const mevBoost = (text) => fromMevBoost({ config: fileWith(text) }, { env: {} })({ isMeasured: false })
const settingsIn = (configuration) => configuration.manifest.modules.pbs.config
const refusal = (words) => ({ code: 'MANIFEST_INVALID', message: expect.stringContaining(words) })

describe.each([
  ['a manifest', (rest) => manifest(HEAD + rest)],
  ["Commit-Boost's file", (rest) => commitBoost(`${COMMIT_BOOST}[metrics]\n${rest}`)],
])('%s is refused by a named limit for', (_, read) => {
  test.each([
    ['a dotted key of 1 MB', () => `${'a.'.repeat(500_000)}a = 1`, 'limit of 64 levels of nesting'],
    ['a header of 1 MB', () => `[${'a.'.repeat(500_000)}a]`, 'limit of 64 levels of nesting'],
    ['a list of 6 MB', () => `a = [${'1,'.repeat(3e6)}]`, 'limit of 250000 entries in one list'],
    ['a number of 1 MB', () => `a = ${'9'.repeat(1e6)}`, 'limit of 1024 characters'],
    ['40,000 unknown keys', () => times(40_000, (at) => `k${at} = 1\n`), 'limit of 10000 problems'],
  ])('%s', async (_, rest, words) => {
    expect(await failureOf(read(rest()))).toMatchObject(refusal(words))
  })
})

test.each([
  ['values', () => HEAD + times(5, (at) => `k${at} = [${'1,'.repeat(220_000)}]\n`), 'limit of 1000000 values'],
  ['keys', () => HEAD + times(5000, (at) => `k${at}${'.a'.repeat(50)} = 1\n`), 'limit of 250000 keys and tables'],
  ['wrong entries', () => `operators = [${'1,'.repeat(200_000)}]\n${HEAD}`, 'limit of 50000 values outside config'],
  [
    'settings',
    () => `${HEAD}[modules.m.config]\n${times(2, (at) => `k${at} = [${'1,'.repeat(130_000)}]\n`)}`,
    'line 4: modules.m.config has more than the limit of 250000 values',
  ],
])('a manifest with too many %s is refused by a named limit', async (_, toml, words) => {
  expect(await failureOf(manifest(toml()))).toMatchObject(refusal(words))
})

test.each([
  ['a list of 6 MB', () => `a: [${'1,'.repeat(3e6)}]`, 'limit of 300000 words and punctuation marks'],
  ['empty lines', () => '\n'.repeat(600_000), 'limit of 500000 lines'],
  ['nested lists', () => `a: ${'['.repeat(100_000)}`, 'limit of 64 levels of nesting'],
  ['an alias within itself', () => 'a: &a [*a]', 'limit of 64 levels of nesting'],
  [
    'aliases of aliases',
    () => `a0: &a0 [1]\n${times(30, (at) => `a${at + 1}: &a${at + 1} [*a${at}, *a${at}]\n`)}`,
    'limit of 1000000 values',
  ],
  ['aliases of long text', () => `a: &a ${'x'.repeat(1e6)}\nb: [${'*a,'.repeat(20)}]`, 'limit of 16777216 characters'],
  ['a repeated key', () => `${RELAYS}a: 1\na: 2`, 'line 4: the key "a" is repeated'],
  ['an alias without an anchor', () => 'a: *b', 'line 1: no anchor comes before the alias *b'],
  ['a second document', () => `${RELAYS}---\na: 1`, 'line 3: it holds a second document'],
])("mev-boost's YAML is refused by name for %s", async (_, yaml, words) => {
  expect(await failureOf(mevBoost(yaml()))).toMatchObject(refusal(words))
})

test("the chain specification that Commit-Boost's file names has the same limits", async () => {
  const path = JSON.stringify(fileWith(`a: ${'['.repeat(100_000)}`))
  const toml = COMMIT_BOOST.replace('"Hoodi"', `{ path = ${path}, genesis_time_secs = 1 }`)
  expect(await failureOf(commitBoost(toml))).toMatchObject(refusal('limit of 64 levels of nesting'))
})

test('settings with more problems than the schema library can hold are refused by the limit', () => {
  const schema = z.object({ mux: z.array(z.object({ keys: z.array(z.string()) })) })
  const { problems } = checkAgainst(schema, { mux: [{ keys: new Array(240_000).fill(1) }] })
  expect(problems).toEqual([{ path: [], message: expect.stringContaining('limit of 10000 problems') }])
})

test('a manifest holds settings of 200,000 values', async () => {
  const { manifest: read } = await manifest(`${HEAD}[modules.m]\nconfig.list = [${'1,'.repeat(200_000)}]`)
  expect(read.modules.m.config.list).toHaveLength(200_000)
})

test('a mux of 80,000 keys is read whole, from TOML and from YAML', async () => {
  const keys = Array.from({ length: 80_000 }, (_, at) => keyNumber(at))
  const toml = `${COMMIT_BOOST}[[mux]]\nid = "a"\nvalidator_pubkeys = [\n${keys.map((key) => `"${key}",\n`).join('')}]`
  const yaml = `${RELAYS}mux:\n- id: a\n  validator_pubkeys:\n${keys.map((key) => `  - ${key}\n`).join('')}`
  for (const configuration of [await commitBoost(toml), await mevBoost(yaml)]) {
    expect(settingsIn(configuration).mux[0].validator_pubkeys.join()).toBe(keys.join())
  }
})

test('YAML has anchors and merges, keeps hex as text, and leaves out a key with no value', async () => {
  const yaml = `
    relays:
      - &first { url: "http://127.0.0.1:1", id: one, headers: { X-Key: 0x00ff } }
      - { id: two, <<: *first }
      - <<: [{ id: three }, *first]
    min_bid_eth:`
  const settings = settingsIn(await mevBoost(yaml))
  const shared = { url: 'http://127.0.0.1:1', headers: { 'X-Key': '0x00ff' } }
  expect(settings.relays).toEqual(['one', 'two', 'three'].map((id) => ({ ...shared, id })))
  expect(settings).not.toHaveProperty('min_bid_eth')
})

test('a mistake is reported with its own line, whatever the strings, comments and lists before it hold', async () => {
  const toml = [
    COMMIT_BOOST.trimEnd(),
    'a = """',
    '[metrics]',
    'port = \\""" """""',
    "b = ['''x'''', 'c:\\', \"]#\", [1.5, { port = 1 }], # ] port",
    '  1979-05-27 07:32:00Z]',
    '[[modules]]',
    'id = "a"',
    'type = "commit"',
    '[[modules]]',
    '[modules.env]',
    'type = 1',
    '[ "metrics" ]',
    "'port' = 1",
  ].join('\n')
  const { message } = await failureOf(commitBoost(toml))
  expect(message.match(/line \d+: \S+/g)).toEqual([
    'line 16: metrics.port',
    'line 12: modules[1].id',
    'line 12: modules[1].type',
  ])
})
