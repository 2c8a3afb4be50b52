// What each release offered and wrote, in a folder named for its version. `record.ts` makes one.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from '../../support/scratch.js'

export const RECORDS = join(ROOT, 'test/integration/released/records')
export const PACKAGE = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))

/** `redoubt`, `redoubt/module` and so on. */
export const ENTRY_POINTS = Object.keys(PACKAGE.exports)
  .filter((path) => PACKAGE.exports[path].types)
  .map((path) => `redoubt${path.slice(1)}`)

export const RELEASES = readdirSync(RECORDS).map((version) => {
  const path = (name) => join(RECORDS, version, name)
  const text = (name) => readFileSync(path(name), 'utf8')
  return { version, path, text, json: (name) => JSON.parse(text(name)) }
})
