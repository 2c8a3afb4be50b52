// The types are checked in test/system/released-types.test.ts, as that needs the declarations built.
import { beforeAll, describe, expect, test } from 'vitest'
import { findNarrowedCommands, readGrammar, runCommand } from './command-line.js'
import { readExportedValues } from './exported-values.js'
import { RELEASES } from './releases.js'

let grammar = {}
beforeAll(async () => {
  grammar = await readGrammar()
})

describe.each(RELEASES)('of release $version', ({ json }) => {
  test('every entry point exports the same functions and constants', async () => {
    const released = json('exports.json')
    expect(await readExportedValues(Object.keys(released))).toMatchObject(released)
  })

  test('every command keeps its arguments and flags, with their choices, defaults and variables', () => {
    expect(findNarrowedCommands(json('commands.json'), grammar)).toEqual([])
  })
})

test("mev-boost's flags take one dash too", async () => {
  const relay = `http://0x${'a99a76ed7796f7be22d5b7e85deeb7c5677e88e511e0b337618f8c4eb61349b4bf2d153f649f7b53359fe8b94a38e44c'}@127.0.0.1:9`
  const { stdout } = await runCommand(['pbs', '-hoodi', '-relay', relay, '-addr=127.0.0.1:18999', '--print-manifest'])
  for (const part of ['hoodi', relay, '127.0.0.1:18999']) expect(stdout).toContain(part)
})

test('a grammar that is narrowed is found out, and one that has grown is not', () => {
  const changed = structuredClone(grammar)
  const without = (command, fact) => {
    changed[command].flags = changed[command].flags.filter((each) => each !== fact)
  }
  delete changed['redoubt fleet move']
  without('redoubt pbs', '--relays <>')
  without('redoubt image build', '--target takes "nitro"')
  changed['redoubt run'].arguments = ['<>']
  changed['redoubt verify'].arguments = []
  changed['redoubt doctor'].arguments.push('[]')
  changed['redoubt doctor'].flags.push('--further')
  expect(findNarrowedCommands(grammar, changed)).toEqual([
    'redoubt run: requires argument 1',
    'redoubt pbs: lost --relays <>',
    'redoubt verify: lost argument 1',
    'redoubt fleet move: is gone',
    'redoubt image build: lost --target takes "nitro"',
  ])
})
