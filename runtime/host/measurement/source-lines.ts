// From a place in a bundle to the author's own line. It is no part of the measurement, and never reaches the module.
import { SourceMap, type SourceMapPayload } from 'node:module'
import { resolve } from 'node:path'
import * as z from 'zod'
import { MODULE_ENTRY } from '../../sandbox/launch-plan.js'

export const sourceLinesSchema = z.object({
  /** From the folder that they are read in. */
  sources: z.array(z.string()),
  mappings: z.string(),
  /** Where text was cut from the bundle after it was mapped: line and column, from 0, and how many characters. */
  cuts: z.array(z.tuple([z.int(), z.int(), z.int()])),
})

export type SourceLines = z.output<typeof sourceLinesSchema>

/** Rewrites each place in the bundle that `text` names. */
export type Locate = (text: string) => string

/** It starts at a slash, so that a long word cannot make the search slow. */
const PLACE = new RegExp(
  `(?:file://)?(?:/[\\w.@~+:-]{1,255}){1,32}/${MODULE_ENTRY.replace('.', '\\.')}:(\\d{1,9}):(\\d{1,9})`,
  'g',
)

export function locator({ sources, mappings, cuts }: SourceLines, folder: string): Locate {
  let map: SourceMap | undefined
  const locate = (place: string, lineText: string, columnText: string): string => {
    // Safe inside JSON, as a log record is.
    const paths = (): string[] => sources.map((path) => resolve(folder, path).replace(/["\\\p{Cc}]/gu, '/'))
    map ??= new SourceMap({ version: 3, sources: paths(), mappings, names: [] } as unknown as SourceMapPayload)
    const line = Number(lineText) - 1
    const column = cuts.reduce(
      (at, [onLine, from, length]) => (onLine === line && from < at ? at + length : at),
      Number(columnText) - 1,
    )
    const entry = map.findEntry(line, column)
    return 'originalSource' in entry && entry.originalSource
      ? `${entry.originalSource}:${entry.originalLine + 1}:${entry.originalColumn + 1}`
      : place
  }
  return (text) => (text.includes(`${MODULE_ENTRY}:`) ? text.replace(PLACE, locate) : text)
}
