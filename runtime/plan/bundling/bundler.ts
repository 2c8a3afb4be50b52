import { realpath } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { relative, sep } from 'node:path'
import type * as Esbuild from 'esbuild'
import { CodedError } from '../../../base/coded-error.js'
import { type Finding, FORBIDDEN_IMPORTS } from '../../guest/sandbox-advice.js'
import { checkSize, type Files } from '../../host/measurement/files.js'
import type { SourceLines } from '../../host/measurement/source-lines.js'
import { MODULE_ENTRY } from '../../sandbox/launch-plan.js'
import { BUILD_FOLDER } from '../build-folder.js'
import { isInstalled } from './import-scope.js'
import { OwnSources } from './own-sources.js'

/** CommonJS dependencies expect `require`, which an ES module lacks. */
const REQUIRE_SHIM =
  'import{createRequire as __createRequire}from"node:module";var require=__createRequire(import.meta.url);'

export type Bundle = {
  readonly files: Files
  /** With absolute paths. */
  readonly lines: SourceLines
  /** The author's own files, each with what in it the sandbox would deny. */
  readonly findings: ReadonlyMap<string, readonly Finding[]>
  /** About its dependencies. */
  readonly warnings: readonly string[]
}

/** Turns a module's source into files whose bytes do not depend on where the source lies or how it is laid out. */
export class Bundler {
  #esbuild: typeof Esbuild | undefined

  /** `entry` is a path or a package name, as seen from the manifest's folder. */
  async bundle(entry: string, manifestFolder: string): Promise<Bundle> {
    const folder = await realpath(manifestFolder)
    this.#esbuild ??= loadPrivateEsbuild()
    const sources = new OwnSources(folder)
    try {
      const { outputFiles, metafile } = await this.#esbuild.build({
        entryPoints: [entry],
        outfile: MODULE_ENTRY,
        absWorkingDir: folder,
        bundle: true,
        write: false,
        metafile: true,
        sourcemap: 'external',
        sourcesContent: false,
        platform: 'node',
        format: 'esm',
        target: 'node20',
        // Comments and layout go. Names and unused code stay, so that every edit to the code shows in the hash.
        minifyWhitespace: true,
        legalComments: 'none',
        treeShaking: false,
        tsconfigRaw: {},
        banner: { js: REQUIRE_SHIM },
        logLevel: 'silent',
        plugins: [sources.plugin],
      })
      checkImports(metafile, folder, sources)
      const output = (ending: string): string => outputFiles.find(({ path }) => path.endsWith(ending))?.text ?? ''
      const { code, cuts } = withoutPaths(output(MODULE_ENTRY), Object.keys(metafile.inputs), sources)
      const map = JSON.parse(output('.map')) as SourceLines
      const imports = Object.values(metafile.outputs).flatMap(({ imports }) => imports.map(({ path }) => path))
      const files = new Map([
        [MODULE_ENTRY, Buffer.from(code) as Uint8Array],
        ...sources.assets,
        ...sources.packages.files(imports),
      ])
      checkSize('The bundle', files)
      return {
        files,
        lines: { sources: map.sources.map((name) => sources.fileOf(name)), mappings: map.mappings, cuts },
        findings: sources.findings,
        warnings: [...sources.packages.warnings, ...forbiddenInPackages(metafile)],
      }
    } catch (error) {
      const [first] = (error as Partial<Esbuild.BuildFailure>).errors ?? []
      if (!first) throw error
      const { location, detail, text } = first
      const place =
        location && !detail ? `${relative(folder, sources.fileOf(location.file))}, line ${location.line}: ` : ''
      throw new CodedError('MODULE_INVALID', place + text)
    }
  }

  /** Ends esbuild's process. */
  async close(): Promise<void> {
    await this.#esbuild?.stop()
  }
}

/** A copy of our own, because stopping a shared one would break an embedding program that also uses esbuild. */
function loadPrivateEsbuild(): typeof Esbuild {
  const require = createRequire(import.meta.url)
  const path = require.resolve('esbuild')
  const shared = require.cache[path]
  delete require.cache[path]
  try {
    return require(path) as typeof Esbuild
  } finally {
    if (shared) require.cache[path] = shared
    else delete require.cache[path]
  }
}

function checkImports({ inputs }: Esbuild.Metafile, folder: string, sources: OwnSources): void {
  const reached = new Set<string>()
  for (const [input, { imports }] of Object.entries(inputs)) {
    for (const { path, original: specifier = path } of imports.filter(({ external }) => !external)) {
      const problem = sources.problemWith(sources.fileOf(input), sources.fileOf(path), specifier)
      reached.add(path)
      if (problem) throw new CodedError('MODULE_INVALID', problem)
    }
  }
  // What is left is the entry, and the files that match an import with a computed path, whose importer is not recorded.
  for (const input of Object.keys(inputs).filter((each) => !reached.has(each))) {
    const target = sources.fileOf(input)
    if (isInstalled(target) || target === sources.entry) continue
    throw new CodedError(
      'MODULE_INVALID',
      `${relative(folder, target)} is imported by a computed path. Import it by name`,
    )
  }
}

function forbiddenInPackages({ inputs }: Esbuild.Metafile): Set<string> {
  return new Set(
    Object.entries(inputs).flatMap(([input, { imports }]) =>
      imports.flatMap(({ path }) => {
        const owner = /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(input)?.[1]
        const name = path.replace(/^node:/, '')
        return owner && Object.hasOwn(FORBIDDEN_IMPORTS, name)
          ? `The package ${owner} imports ${name}. ${FORBIDDEN_IMPORTS[name]}`
          : []
      }),
    ),
  )
}

/** esbuild labels each wrapped dependency with its path from the working folder. Only the part inside the package stays. */
function withoutPaths(
  text: string,
  inputs: readonly string[],
  sources: OwnSources,
): { code: string; cuts: SourceLines['cuts'] } {
  // Redoubt's own files lie in node_modules when it is installed, and not when it is a clone.
  const inPackage = (input: string): string | undefined =>
    sources.fileOf(input).startsWith(BUILD_FOLDER + sep) ? undefined : /.*node_modules\/(.*)/.exec(input)?.[1]
  const labels = new Map(
    inputs
      .filter((input) => !OwnSources.isOwn(input))
      .map((input) => [input, inPackage(input) ?? input.replace(/.*\//, '')]),
  )
  const cuts: SourceLines['cuts'] = []
  const lines = text.split('\n').map((line, number) =>
    line.replace(/(?<=\(\{(?:async)?")[^"]+(?="\()/g, (label, column: number) => {
      const short = labels.get(label) ?? label
      if (short !== label) cuts.push([number, column, label.length - short.length])
      return short
    }),
  )
  return { code: lines.join('\n'), cuts }
}
