import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { CodedError } from '../../attestation/coded-error.js'
import { readUserFile } from '../read-file.js'
import type { Inputs } from './inputs.js'
import { PROVISION_LIMITS } from './protocol.js'

/** On the platform `none` nothing can be attested, so each value comes from the environment or from a file in `folder`. */
export async function provideLocally(names: readonly string[], folder: string, inputs: Inputs): Promise<void> {
  const sources = names.map((name) => {
    const variable = `REDOUBT_SECRET_${name.toUpperCase().replace(/[.-]/g, '_')}`
    return { name, variable, file: join(folder, name), text: process.env[variable] }
  })
  const missing = sources
    .filter(({ text, file }) => text === undefined && !existsSync(file))
    .map(({ name, file, variable }) => `"${name}" is missing. Put it in the file ${file}, or set ${variable}.`)
  if (missing.length > 0) throw new CodedError('SECRET_MISSING', missing.join('\n'))
  const claimed = new Map<string, string>()
  for (const { name, variable, file, text } of sources) {
    if (text !== undefined && claimed.has(variable)) {
      throw new CodedError(
        'SECRET_AMBIGUOUS',
        `${variable} could mean "${claimed.get(variable)}" or "${name}". Use files.`,
      )
    }
    claimed.set(variable, name)
    const value =
      text === undefined ? await readUserFile(file, 'secret', PROVISION_LIMITS.valueBytes) : Buffer.from(text)
    inputs.check(name, value.length)
    await inputs.provide(name, value)
  }
}
