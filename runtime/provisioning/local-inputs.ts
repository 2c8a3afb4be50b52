import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import { readUserFile } from '../../base/read-file.js'
import type { Plan, Values } from '../host/plan.js'
import { moduleInputNames } from './input-names.js'
import type { Inputs } from './inputs.js'
import { PROVISION_LIMITS } from './protocol.js'

/** Delivers a plan's secrets and parameters, and on a later call those that have changed. */
export function localProvider(folder: string, inputs: Inputs): (plan: Plan) => Promise<void> {
  const delivered = new Map<string, Buffer>()
  return async ({ workload, configuration }) => {
    const given = (await configuration.values?.()) ?? {}
    for (const [name, value] of await readLocally(moduleInputNames(workload), folder, given)) {
      if (delivered.get(name)?.equals(value)) continue
      inputs.check(name, value.length)
      await inputs.provide(name, value)
      delivered.set(name, value)
    }
  }
}

/** On the platform `none` nothing can be attested, so each value comes from the environment or from a file in `folder`. */
export async function readLocally(
  names: readonly string[],
  folder: string,
  given: Values,
): Promise<Map<string, Buffer>> {
  const sources = names.map((name) => {
    const variable = `REDOUBT_SECRET_${name.toUpperCase().replace(/[.-]/g, '_')}`
    return { name, variable, file: join(folder, name), text: given[name] ?? process.env[variable] }
  })
  const missing = sources
    .filter(({ text, file }) => text === undefined && !existsSync(file))
    .map(({ name, file, variable }) => `"${name}" is missing. Put it in the file ${file}, or set ${variable}.`)
  if (missing.length > 0) throw new CodedError('SECRET_MISSING', missing.join('\n'))
  const values = new Map<string, Buffer>()
  const claimed = new Map<string, string>()
  for (const { name, variable, file, text } of sources) {
    if (process.env[variable] !== undefined && claimed.has(variable)) {
      throw new CodedError(
        'SECRET_AMBIGUOUS',
        `${variable} could mean "${claimed.get(variable)}" or "${name}". Use files.`,
      )
    }
    claimed.set(variable, name)
    const value =
      text === undefined ? await readUserFile(file, 'secret', PROVISION_LIMITS.valueBytes) : Buffer.from(text)
    values.set(name, value)
  }
  return values
}
