// Puts questions to a module's hooks. For a third party's module, this runs inside the sandbox.
import type * as z from 'zod'
import { canonicalJson, type JsonObject } from '../../../base/canonical-json.js'
import { messageOf } from '../../../base/coded-error.js'
import { checkAgainst, formatPath, type Problem } from '../../../base/schema-problems.js'
import type { Callers, Hooks } from '../../module/hooks.js'
import type { Schema } from '../../module/schema.js'
import type { ReadText } from '../../module/setting-files.js'
import { findReferences } from '../../provisioning/references.js'

/** With `callers`, it asks only whether they are acceptable. */
export type Question = { readonly settings: JsonObject; readonly callers?: Callers }

/** Gives plain data: `problems` with the settings, and if there are none, what each hook said. */
export async function askHooks(hooks: Hooks, question: Question, readText: ReadText): Promise<object> {
  try {
    if (!question.callers) return await describe(hooks, question.settings, readText)
    await hooks.checkCallers?.(question.settings, question.callers)
    return { problems: [] }
  } catch (error) {
    return { problems: [{ path: [], message: clauseOf(error) }] }
  }
}

async function describe(hooks: Hooks, written: JsonObject, readText: ReadText): Promise<object> {
  let withFiles: JsonObject
  try {
    withFiles = (await hooks.readFiles?.(written, readText)) ?? written
  } catch (error) {
    throw new Error(`cannot be used: ${clauseOf(error)}`)
  }
  // The hooks get the very value that is measured, down to the order of its keys.
  const settings = JSON.parse(canonicalJson(withFiles)) as JsonObject
  const problems = hooks.settings ? await checkSettings(hooks.settings, settings) : []
  if (problems.length > 0) return { problems }
  return {
    problems,
    settings,
    services: hooks.services,
    grants: await hooks.grants?.(settings),
    checksCallers: hooks.checkCallers !== undefined,
    sharesPrivateDataWith: await hooks.sharesPrivateDataWith?.(settings),
    protectedKeys: await hooks.protectedKeys?.(settings),
    needsLastingStore: await hooks.needsLastingStore?.(settings),
  }
}

function clauseOf(error: unknown): string {
  return messageOf(error).replace(/\.$/, '')
}

/** What an operator sends later is checked by the module, once it has come. */
async function checkSettings(schema: Schema, settings: JsonObject): Promise<Problem[]> {
  const later = new Set(findReferences(settings).map(({ path }) => formatPath(path)))
  const isWritten = ({ path }: Problem): boolean => path.every((_, at) => !later.has(formatPath(path.slice(0, at + 1))))
  return (await problemsWith(schema, settings)).filter(isWritten)
}

/** zod's schemas get the manifest's own wording, with the nearest key for a misspelt one. */
async function problemsWith(schema: Schema, settings: JsonObject): Promise<Problem[]> {
  if ('_zod' in schema && 'safeParse' in schema) return checkAgainst(schema as z.ZodType, settings).problems
  const { issues = [] } = await schema['~standard'].validate(settings)
  return issues.map(({ path = [], message }) => ({
    path: path.map((part) => (typeof part === 'object' ? part.key : part)),
    message: `is not valid: ${message}`,
  }))
}
