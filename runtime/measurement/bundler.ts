import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { basename, dirname, extname, join, relative, resolve, sep } from 'node:path'
import type * as Esbuild from 'esbuild'
import { CodedError } from '../../attestation/coded-error.js'
import { decodeText } from '../../attestation/text.js'
import { BUILD_FOLDER } from './runtime-code.js'

const OWN = 'source'
const LOADERS: Readonly<Record<string, Esbuild.Loader>> = {
  '.ts': 'ts',
  '.mts': 'ts',
  '.cts': 'ts',
  '.js': 'js',
  '.mjs': 'js',
  '.cjs': 'js',
  '.json': 'json',
}
/** CommonJS dependencies expect `require`, which an ES module lacks. */
const REQUIRE_SHIM =
  'import{createRequire as __createRequire}from"node:module";var require=__createRequire(import.meta.url);'

/** Turns a module's source into one file whose bytes do not depend on where the source lies or how it is laid out. */
export class Bundler {
  #esbuild: typeof Esbuild | undefined

  /** `entry` is a path or a package name, as seen from `folder`. */
  async bundle(entry: string, folder: string): Promise<Uint8Array> {
    this.#esbuild ??= loadPrivateEsbuild()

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
        plugins: [ownSources(folder)],
      })
      return Buffer.from(withoutPaths(outputFiles.map(({ text }) => text).join(''), Object.keys(metafile.inputs)))
    } catch (error) {
      const [first] = (error as Partial<Esbuild.BuildFailure>).errors ?? []
      if (!first) throw error
      const file = first.location?.file.replace(`${OWN}:`, '')
      const place = first.location && !first.detail ? `${file}, line ${first.location.line}: ` : ''
      throw new CodedError('MODULE_INVALID', `${place}${first.text}`)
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
function ownSources(folder: string): Esbuild.Plugin {
  const RESOLVING = Symbol()
  let root: string | undefined
  const setup = (build: Esbuild.PluginBuild): void => {
    build.onResolve({ filter: /^redoubt\/(module|attestation)$/ }, ({ path }) => ({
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
      if (isEntry) root = dirname(found.path)
      else if (found.path.split(sep).includes('node_modules') && !path.startsWith('.')) return undefined
      const name = relative(root ?? folder, found.path).replaceAll(sep, '/')
      return { namespace: OWN, path: name }
    })
    build.onLoad({ filter: /.*/, namespace: OWN }, async ({ path }) => {
      const file = resolve(root ?? folder, path)
      const loader = LOADERS[extname(file)]
      if (!loader) return { errors: [{ text: `${path} is not TypeScript, JavaScript or JSON` }] }
      return { contents: decodeText(await readFile(file), file), loader, resolveDir: dirname(file) }
    })
  }
  return { name: 'redoubt', setup }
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
