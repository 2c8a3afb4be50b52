import { existsSync, readFileSync } from 'node:fs'
import { resolve } from 'node:path'

/** A path under the folder that REDOUBT_VECTORS names. Throws without it, so that conformance never passes empty. */
export function vectorPath(...parts: string[]): string {
  const folder = process.env.REDOUBT_VECTORS
  if (!folder || !existsSync(folder)) {
    throw new Error(
      `REDOUBT_VECTORS is ${folder ? `"${folder}", which does not exist` : 'not set'}. Point it at the vectors.`,
    )
  }
  return resolve(folder, ...parts)
}

export function readVector(...parts: string[]): Buffer {
  return readFileSync(vectorPath(...parts))
}

export function readVectorJson<T = unknown>(...parts: string[]): T {
  return JSON.parse(readVector(...parts).toString()) as T
}
