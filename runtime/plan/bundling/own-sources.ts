import { readFile, realpath } from 'node:fs/promises'
import { createRequire, isBuiltin } from 'node:module'
import { basename, dirname, extname, relative, resolve, sep } from 'node:path'
import type * as Esbuild from 'esbuild'
import { sha256 } from '../../../base/bytes.js'
import { decodeText } from '../../../base/text.js'
import { type Finding, findForbidden } from '../../guest/sandbox-advice.js'
import { importProblem, isInstalled, LOADERS, NOT_IMPORTABLE } from './import-scope.js'
import { NativePackages } from './native-packages.js'

const OWN = 'source'
/** The entry goes by this name, whatever its file is called. */
const ENTRY = 'entry'
const RESOLVING = Symbol()
const WASM_URL = /(?<=new URL\(\s*['"])[\w./@-]+\.wasm(?=['"]\s*,\s*import\.meta\.url\s*\))/g

/** The package's entry points have no side effects, so a module takes only the files that it uses. */
function resolveEntryPoint(specifier: string): Esbuild.OnResolveResult | undefined {
  try {
    return { path: createRequire(import.meta.url).resolve(specifier), sideEffects: false }
  } catch {
    return undefined
  }
}

/**
 * Loads the author's own files under names relative to the entry, since esbuild derives identifiers from paths, and
 * points `redoubt/…` at the running package, so that a lone source file needs nothing installed beside it.
 */
export class OwnSources {
  entry = ''
  readonly packages = new NativePackages()
  /** What goes beside the bundle, by its name there. */
  readonly assets = new Map<string, Uint8Array>()
  /** By each file that was read. */
  readonly findings = new Map<string, readonly Finding[]>()
  readonly plugin: Esbuild.Plugin = { name: 'redoubt', setup: (build) => this.#setUp(build) }
  readonly #folder: string

  constructor(folder: string) {
    this.#folder = folder
  }

  static isOwn(input: string): boolean {
    return input.startsWith(`${OWN}:`)
  }

  /** The file behind a name that esbuild reports. */
  fileOf(input: string): string {
    const name = input.replace(/ with \{.*\}$/, '')
    return OwnSources.isOwn(name) ? this.#ownFile(name.slice(OWN.length + 1)) : resolve(this.#folder, name)
  }

  /** Why `importer` may not import `target`, if it may not. */
  problemWith(importer: string, target: string, specifier: string): string | undefined {
    const problem = importProblem({ importer, target, specifier }, [this.#folder, dirname(this.entry)])
    return problem && `${relative(this.#folder, importer)} imports "${specifier}", which ${problem}`
  }

  #ownFile(name: string): string {
    return name === ENTRY ? this.entry : resolve(dirname(this.entry), name)
  }

  #setUp(build: Esbuild.PluginBuild): void {
    build.onResolve({ filter: /^redoubt\// }, ({ path }) => resolveEntryPoint(path))
    // A relative import inside a package needs no answer from here, and each answer costs a message to esbuild.
    build.onResolve({ filter: /^[^.]/ }, (args) => this.#resolve(build, args))
    build.onResolve({ filter: /^\./, namespace: OWN }, (args) => this.#resolve(build, args))
    build.onLoad({ filter: /.*/, namespace: OWN }, ({ path }) => this.#load(this.#ownFile(path)))
  }

  async #resolve(
    build: Esbuild.PluginBuild,
    { path, kind, namespace, resolveDir, pluginData }: Esbuild.OnResolveArgs,
  ): Promise<Esbuild.OnResolveResult | undefined> {
    const isEntry = kind === 'entry-point'
    if (pluginData === RESOLVING) return undefined
    const isCopied =
      this.assets.has(path.slice(2)) || (!isEntry && !isBuiltin(path) && this.packages.claims(path, resolveDir))
    if (isCopied) return { path, external: true }
    if (!isEntry && namespace !== OWN) return undefined
    const found = await build.resolve(path, {
      kind: isEntry ? 'import-statement' : kind,
      resolveDir: isEntry ? this.#folder : resolveDir,
      pluginData: RESOLVING,
    })
    if (found.errors.length > 0 || found.external) return undefined
    if (isEntry) this.entry = found.path
    else if (isInstalled(found.path) && !path.startsWith('.')) return undefined
    const name = found.path === this.entry ? ENTRY : relative(dirname(this.entry), found.path).replaceAll(sep, '/')
    return { namespace: OWN, path: name }
  }

  async #load(file: string): Promise<Esbuild.OnLoadResult> {
    const loader = LOADERS[extname(file)]
    if (!loader) return { errors: [{ text: `${basename(file)} ${NOT_IMPORTABLE}` }] }
    this.findings.set(file, [])
    if (loader === 'binary') return { contents: await readFile(file), loader }
    if (loader === 'copy')
      return {
        contents: `module.exports = require('${await this.#asset(file)}')`,
        loader: 'js',
        resolveDir: dirname(file),
      }
    let contents = decodeText(await readFile(file), file)
    if (loader !== 'json') {
      this.findings.set(file, findForbidden(contents))
      const assets = new Map<string, string>()
      for (const [specifier] of contents.matchAll(WASM_URL)) {
        const target = await realpath(resolve(dirname(file), specifier)).catch(() => undefined)
        const problem = target && this.problemWith(file, target, specifier)
        if (problem) return { errors: [{ text: problem }] }
        if (target) assets.set(specifier, await this.#asset(target))
      }
      contents = contents.replace(WASM_URL, (specifier) => assets.get(specifier) ?? specifier)
    }
    return { contents, loader, resolveDir: dirname(file) }
  }

  /** Named for its content. */
  async #asset(file: string): Promise<string> {
    const bytes = await readFile(file)
    const name = sha256(bytes).toString('hex', 0, 8) + extname(file)
    this.assets.set(name, bytes)
    this.findings.set(file, [])
    return `./${name}`
  }
}
