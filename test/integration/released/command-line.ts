// The command line's grammar, as its help states it.
import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { ROOT } from '../../support/scratch.js'
import { PACKAGE } from './releases.js'

export const runCommand = (args) => promisify(execFile)(process.execPath, [join(ROOT, PACKAGE.bin.redoubt), ...args])

/** The entries under a heading, each as its term and its description. */
function entriesOf(help, heading) {
  const [, section = ''] = new RegExp(`^${heading}:\n((?: .*\n)+)`, 'm').exec(help) ?? []
  const lines = section.replace(/\n {3,}/g, ' ').split('\n')
  return lines.filter(Boolean).map((line) => line.trim().split(/ {2,}/))
}

/** `<file>` is `<>`, and `[files...]` is `[...]`, as a value's name is no part of the promise. */
const shapeOf = (value) => value.replace(/^(.).*?((?:\.\.\.)?.)$/, '$1$2')

/** One fact for each spelling of a flag, and for each choice, default and variable that it has. */
function factsOf([term, description = '']) {
  const [, spellings, value] = /^(.*?)(?: ([<[].*))?$/.exec(term)
  const [, choices = ''] = /\(choices: ("[^"]*"(?:, "[^"]*")*)/.exec(description) ?? []
  const details = [
    ...(choices.match(/"[^"]*"/g) ?? []).map((choice) => `takes ${choice}`),
    ...(description.match(/(default|preset): "[^"]*"/g) ?? []),
    ...(description.match(/\$[A-Z_]+/g) ?? []).map((variable) => `reads ${variable}`),
    ...(description.includes('repeatable') ? ['repeats'] : []),
  ]
  return spellings.split(', ').flatMap((flag) => {
    const usage = value ? `${flag} ${shapeOf(value)}` : flag
    return [usage, ...details.map((detail) => `${flag} ${detail}`)]
  })
}

/** By command, such as `redoubt image build`: its `arguments` and the facts about its `flags`. */
export async function readGrammar(path = []) {
  const { stdout: help } = await runCommand([...path, '--help'])
  const [usage] = help.split('\n')
  const commands = entriesOf(help, 'Commands').map(([term]) => term.split(/[ |]/)[0])
  const grammar = {
    [['redoubt', ...path].join(' ')]: {
      arguments: (usage.match(/[<[]\S+/g) ?? []).filter((word) => !/^\[(options|command)]$/.test(word)).map(shapeOf),
      flags: entriesOf(help, 'Options').flatMap(factsOf),
    },
  }
  for (const command of commands) if (command !== 'help') Object.assign(grammar, await readGrammar([...path, command]))
  return grammar
}

/** What a script written for the `released` grammar would miss in the `present` one. */
export function findNarrowedCommands(released, present) {
  return Object.entries(released).flatMap(([command, was]) => {
    const now = present[command]
    if (!now) return [`${command}: is gone`]
    const problems = was.flags
      .filter((fact) => !now.flags.includes(fact) && !now.flags.includes(fact.replace(/<(.*)>$/, '[$1]')))
      .map((fact) => `${command}: lost ${fact}`)
    for (let at = 0; at < Math.max(was.arguments.length, now.arguments.length); at++) {
      const before = was.arguments[at] ?? ''
      const after = now.arguments[at] ?? ''
      if (!after || (before.includes('...') && !after.includes('...')))
        problems.push(`${command}: lost argument ${at + 1}`)
      if (after.startsWith('<') && !before.startsWith('<')) problems.push(`${command}: requires argument ${at + 1}`)
    }
    return problems
  })
}
