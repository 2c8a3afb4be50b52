import { readFile, realpath } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { basename, dirname, extname, join, relative, resolve, sep } from 'node:path'
import type * as Esbuild from 'esbuild'
import { CodedError } from '../../attestation/coded-error.js'
import { decodeText } from '../../attestation/text.js'
import { importProblem, isInstalled, LOADERS } from './import-scope.js'
import { BUILD_FOLDER } from './runtime-code.js'

const OWN = 'source'
/** The entry goes by this name, whatever its file is called. */
const ENTRY = 'entry'
/** CommonJS dependencies expect `require`, which an ES module lacks. */
const REQUIRE_SHIM =
  'import{createRequire as __createRequire}from"node:module";var require=__createRequire(import.meta.url);'

/** Turns a module's source into one file whose bytes do not depend on where the source lies or how it is laid out. */
export class Bundler {
  #esbuild: typeof Esbuild | undefined

  /** `entry` is a path or a package name, as seen from the manifest's folder. */
  async bundle(entry: string, manifestFolder: string): Promise<Uint8Array> {
    const folder = await realpath(manifestFolder)
    this.#esbuild ??= loadPrivateEsbuild()
    const sources = ownSources(folder)
    try {
      const { outputFiles, metafile } = await this.#esbuild.build({
        entryPoints: [{ in: entry, out: 'module' }],
        absWorkingDir: folder,
        bundle: true,
        write: false,
        metafile: true,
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
      checkImports(metafile, folder, sources.entry())
      return Buffer.from(withoutPaths(outputFiles.map(({ text }) => text).join(''), Object.keys(metafile.inputs)))
    } catch (error) {
      const [first] = (error as Partial<Esbuild.BuildFailure>).errors ?? []
      if (!first) throw error
      const file = first.location?.file
        .replace(new RegExp(`^${OWN}:${ENTRY}$`), basename(sources.entry()))
        .replace(`${OWN}:`, '')
      const place = first.location && !first.detail ? `${file}, line ${first.location.line}: ` : ''
      const advice = first.text.includes('".node"') ? '. A module with native addons has to be a built folder' : ''
      throw new CodedError('MODULE_INVALID', `${place}${first.text}${advice}`)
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

/**
 * Loads the author's own files under names relative to the entry, since esbuild derives identifiers from paths, and
 * points `redoubt/…` at the running package, so that a lone source file needs nothing installed beside it.
 */
function ownSources(folder: string): { plugin: Esbuild.Plugin; entry(): string } {
  const RESOLVING = Symbol()
  let entry = ''
  const setup = (build: Esbuild.PluginBuild): void => {
    build.onResolve({ filter: /^redoubt\/(module|attestation|builder|pbs|signer)$/ }, ({ path }) => ({
      path: join(BUILD_FOLDER, `${basename(path)}.js`),
    }))
    build.onResolve({ filter: /.*/ }, async ({ path, kind, namespace, resolveDir, pluginData }) => {
      const isEntry = kind === 'entry-point'
      if (pluginData === RESOLVING || (!isEntry && namespace !== OWN)) return undefined
      const found = await build.resolve(path, {
        kind: isEntry ? 'import-statement' : kind,
        resolveDir: isEntry ? folder : resolveDir,
        pluginData: RESOLVING,
      })
      if (found.errors.length > 0 || found.external) return undefined
      if (isEntry) entry = found.path
      else if (isInstalled(found.path) && !path.startsWith('.')) return undefined
      const name = found.path === entry ? ENTRY : relative(dirname(entry), found.path).replaceAll(sep, '/')
      return { namespace: OWN, path: name }
    })
    build.onLoad({ filter: /.*/, namespace: OWN }, async ({ path }) => {
      const file = ownFile(entry, path)
      const loader = LOADERS[extname(file)]
      if (!loader) return { errors: [{ text: `${basename(file)} is not TypeScript, JavaScript or JSON` }] }
      return { contents: decodeText(await readFile(file), file), loader, resolveDir: dirname(file) }
    })
  }
  return { plugin: { name: 'redoubt', setup }, entry: () => entry }
}

function ownFile(entry: string, name: string): string {
  return name === ENTRY ? entry : resolve(dirname(entry), name)
}

function checkImports({ inputs }: Esbuild.Metafile, folder: string, entry: string): void {
  const root = dirname(entry)
  const fileOf = (input: string): string => {
    const path = input.replace(/ with \{.*\}$/, '')
    return path.startsWith(`${OWN}:`) ? ownFile(entry, path.slice(OWN.length + 1)) : resolve(folder, path)
  }
  const reached = new Set<string>()
  for (const [input, { imports }] of Object.entries(inputs)) {
    for (const { path, original: specifier = path } of imports.filter(({ external }) => !external)) {
      const importer = fileOf(input)
      const problem = importProblem({ importer, target: fileOf(path), specifier }, [folder, root])
      reached.add(path)
      if (problem)
        throw new CodedError('MODULE_INVALID', `${relative(folder, importer)} imports "${specifier}", which ${problem}`)
    }
  }
  // What is left is the entry, and the files that match an import with a computed path, whose importer is not recorded.
  for (const target of Object.keys(inputs)
    .filter((input) => !reached.has(input))
    .map(fileOf)) {
    if (isInstalled(target) || target === entry) continue
    throw new CodedError(
      'MODULE_INVALID',
      `${relative(folder, target)} is imported by a computed path. Import it by name`,
    )
  }
}

/** esbuild labels each wrapped dependency with its path from the working folder. Only the part inside the package stays. */
function withoutPaths(code: string, inputs: readonly string[]): string {
  const labels = new Map(
    inputs
      .filter((input) => !input.startsWith(`${OWN}:`))
      .map((input) => [input, /.*node_modules\/(.*)/.exec(input)?.[1] ?? basename(input)]),
  )
  return code.replace(/(?<=\(\{(?:async)?")[^"\n]+(?="\()/g, (label) => labels.get(label) ?? label)
}
