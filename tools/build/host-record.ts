// What each file of the host's bundle is made of, for auditors and for the tests that keep the host small.
import { readFile } from 'node:fs/promises'
import { basename } from 'node:path'
import type { Metafile } from 'esbuild'
import { librariesIn } from './third-parties.js'

export type HostFile = {
  /** The source file whose loading brings it in, unless it only holds shared code. */
  readonly entry: string | undefined
  /** The files that load with it. */
  readonly imports: readonly string[]
  /** Those that it loads when they are needed. */
  readonly onDemand: readonly string[]
  /** Redoubt's own source files in it, each with all of its lines, used or not. */
  readonly sources: Readonly<Record<string, number>>
  readonly libraries: readonly string[]
}

/** By file name in `dist/host`. */
export async function hostRecordOf({ outputs }: Metafile): Promise<Record<string, HostFile>> {
  const record: Record<string, HostFile> = {}
  for (const [file, { entryPoint, imports, inputs }] of Object.entries(outputs)) {
    const sources: Record<string, number> = {}
    for (const source of Object.keys(inputs).filter(
      (input) => input.endsWith('.ts') && !input.includes('node_modules/'),
    ))
      sources[source] = (await readFile(source, 'utf8')).split('\n').length - 1
    const importedBy = (how: string): string[] =>
      imports.filter(({ kind, external }) => kind === how && !external).map(({ path }) => basename(path))
    record[basename(file)] = {
      entry: entryPoint,
      imports: importedBy('import-statement'),
      onDemand: importedBy('dynamic-import'),
      sources,
      libraries: (await librariesIn(Object.keys(inputs))).map(({ name }) => name),
    }
  }
  return record
}
