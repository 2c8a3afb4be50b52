// Records what this checkout offers and writes, as a release. docs/development.md says how to run it.
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { readGrammar } from './command-line.js'
import { buildDeclarations, rollUpDeclarations } from './declarations.js'
import { readExportedValues } from './exported-values.js'
import { PACKAGE, RECORDS } from './releases.js'
import { writeStored } from './write-stored.js'

const folder = join(RECORDS, PACKAGE.version)

/** One entry a line. */
function writeTable(name, table) {
  const lines = Object.entries(table).map(([key, value]) => `${JSON.stringify(key)}:${JSON.stringify(value)}`)
  writeFileSync(join(folder, name), `{\n${lines.join(',\n')}\n}\n`)
}

// This fails for a version that has a record, which must never change.
mkdirSync(folder)
buildDeclarations()
writeFileSync(join(folder, 'types.d.ts'), rollUpDeclarations())
writeTable('exports.json', await readExportedValues())
writeTable('commands.json', await readGrammar())
await writeStored(folder)
