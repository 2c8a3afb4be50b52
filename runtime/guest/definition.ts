import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { JsonObject } from '../../base/canonical-json.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import type { StartRequest } from '../bus/protocol.js'
import type { ModuleDefinition } from '../module/index.js'
import { parseWith } from '../module/schema.js'
import { MODULE_ENTRY } from '../sandbox/launch-plan.js'
import { log } from './log.js'

/** `require` spares a module the start-up of Node's asynchronous loader, which only top-level await needs. */
async function loadExports(file: string): Promise<{ default?: Partial<ModuleDefinition<unknown>> }> {
  try {
    return createRequire(file)(file)
  } catch (error) {
    if (codeOf(error) !== 'ERR_REQUIRE_ASYNC_MODULE' && codeOf(error) !== 'ERR_REQUIRE_ESM') throw error
    return import(pathToFileURL(file).href)
  }
}

export async function loadDefinition(folder: string): Promise<ModuleDefinition<unknown>> {
  const { default: definition } = await loadExports(join(folder, MODULE_ENTRY))
  if (typeof definition?.start !== 'function') {
    throw new CodedError('MODULE_INVALID', 'Its default export must be an object like { name, start(context) {} }.')
  }
  const singular = ['service', 'setting'].find((key) => key in definition && !(`${key}s` in definition))
  if (singular)
    log.warn(`The module's default export has "${singular}", which is ignored. Did you mean "${singular}s"?`)
  return definition as ModuleDefinition<unknown>
}

export function checkServices({ services = {} }: ModuleDefinition<unknown>, request: StartRequest): void {
  const offered = Object.keys(services)
  const missing = request.services.find(({ name }) => !offered.includes(name))
  if (!missing) return
  throw new CodedError(
    'SERVICE_UNKNOWN',
    `It has no service "${missing.name}", which the calls of ${missing.callers.join(' and ')} name. ` +
      `It offers ${offered.join(', ') || 'none'}.`,
  )
}

export async function parseSettings(definition: ModuleDefinition<unknown>, settings: JsonObject): Promise<unknown> {
  return definition.settings ? parseWith(definition.settings, settings, 'config', 'SETTINGS_INVALID') : settings
}
