// Packages that load WebAssembly or addons find those by their own paths, which bundling would break. They are copied.
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { CodedError } from '../../../base/coded-error.js'
import { decodeText } from '../../../base/text.js'
import { isLinuxBinary } from '../program/elf.js'
import { isInstalled } from './import-scope.js'

type Versions = Readonly<Record<string, string>>
type Package = {
  folder: string
  version: string
  dependencies?: Versions
  peerDependencies?: Versions
  optionalDependencies?: Versions
  os?: string[]
  cpu?: string[]
  libc?: string[]
}

const BINARY = /\.(node|wasm)$/
const NOT_RUN =
  /\.(md|map|[cm]?ts|c|cc|cpp|h|hh|hpp|rs|gypi?|mk|o|a|d|s|asm|dll|dylib|exe|lib|pdb)$|(^|\/)(\.|Makefile$)/i
const FOR_LINUX = /linux.(x64|x86.64)(?!.*musl)/

const invalid = (message: string): CodedError => new CodedError('MODULE_INVALID', message)

function packageNameIn(specifier: string): string | undefined {
  return /^(@[\w.-]+\/)?\w[\w.-]*/.exec(specifier)?.[0]
}

function findPackage(name: string, from: string): Package | undefined {
  const file = join(from, 'node_modules', name, 'package.json')
  if (!existsSync(file)) return dirname(from) === from ? undefined : findPackage(name, dirname(from))
  const folder = realpathSync(dirname(file))
  // A linked one may lie anywhere, with anything beside its code.
  return isInstalled(folder) ? { ...JSON.parse(decodeText(readFileSync(file), file)), folder } : undefined
}

/** Plain files only, since a link could lead out of the package. */
function* filesIn(root: string, folder = ''): Generator<string> {
  for (const entry of readdirSync(join(root, folder), { withFileTypes: true })) {
    if (entry.isFile()) yield folder + entry.name
    else if (entry.isDirectory() && entry.name !== 'node_modules') yield* filesIn(root, `${folder}${entry.name}/`)
  }
}

function isForLinux({ os, cpu, libc }: Package): boolean {
  const admits = (list: string[] | undefined, value: string): boolean =>
    !list || list.includes(value) || (list.every((each) => each.startsWith('!')) && !list.includes(`!${value}`))
  return admits(os, 'linux') && admits(cpu, 'x64') && admits(libc, 'glibc')
}

export class NativePackages {
  readonly warnings: string[] = []
  readonly #isNative = new Map<string, boolean>()
  readonly #imported = new Map<string, Package>()

  /** Whether an import of `specifier` from `folder` is of such a package. If so, `files` can give it. */
  claims(specifier: string, folder: string): boolean {
    const name = packageNameIn(specifier)
    const found = name && findPackage(name, folder)
    if (!name || !found) return false
    const isNative =
      this.#isNative.get(found.folder) ??
      (Object.keys(found.optionalDependencies ?? {}).some((each) => FOR_LINUX.test(each)) ||
        [...filesIn(found.folder)].some((path) => BINARY.test(path)))
    this.#isNative.set(found.folder, isNative)
    if (!isNative) return false
    const other = this.#imported.get(name)?.version ?? found.version
    if (other !== found.version)
      throw invalid(
        `${name} is imported in two versions, ${[other, found.version].sort().join(' and ')}. Run npm dedupe`,
      )
    this.#imported.set(name, found)
    return true
  }

  /** The packages that the bundle still imports and what they depend on, laid out by their names and versions alone. */
  files(specifiers: readonly string[]): Map<string, Uint8Array> {
    const names = specifiers.map(packageNameIn)
    const used = [...this.#imported].filter(([name]) => names.includes(name))
    const byName = <Entry extends readonly [string, unknown]>(entries: Iterable<Entry>): Entry[] =>
      [...entries].sort(([a], [b]) => (a < b ? -1 : 1))
    const placed = new Map(byName(used).map(([name, found]) => [`node_modules/${name}`, found]))
    const files = new Map<string, Uint8Array>()
    // A Map's iterator also visits what is added on the way.
    for (const [place, owner] of placed) {
      for (const [name] of byName(
        Object.entries({ ...owner.peerDependencies, ...owner.dependencies, ...owner.optionalDependencies }),
      )) {
        const found = /^(@[\w.-]+\/)?\w[\w.-]*$/.test(name) ? findPackage(name, owner.folder) : undefined
        if (!found && FOR_LINUX.test(name))
          throw invalid(`${name} is not installed. Run npm install --os=linux --cpu=x64 --libc=glibc`)
        if (!found || !isForLinux(found) || /musl/.test(name)) continue
        const above = place
          .split('/node_modules/')
          .map((_, at, parts) => `${parts.slice(0, parts.length - at).join('/node_modules/')}/node_modules/${name}`)
        const seen = [...above, `node_modules/${name}`].map((each) => placed.get(each)).find(Boolean)
        if (seen?.version !== found.version) placed.set(seen ? (above[0] as string) : `node_modules/${name}`, found)
      }
      for (const [path, bytes] of this.#contentOf(place, owner)) files.set(`${place}/${path}`, bytes)
    }
    return files
  }

  #contentOf(place: string, { folder }: Package): [string, Buffer][] {
    const paths = [...filesIn(folder)].filter((path) => !NOT_RUN.test(path))
    const isCompiledHere = (path: string): boolean => /^build\/(Release|Debug)\//.test(path)
    const hasPrebuilt = paths.some((path) => path.endsWith('.node') && !isCompiledHere(path))
    if (!hasPrebuilt && paths.some((path) => path.endsWith('.node'))) {
      this.warnings.push(`${place} has an addon from its install script, so another machine may get another hash`)
    }
    return paths
      .filter((path) => !isCompiledHere(path) || (!hasPrebuilt && /^build\/\w+\/[^/]+\.node$/.test(path)))
      .map((path): [string, Buffer] => [path, readFileSync(join(folder, path))])
      .filter(([path, bytes]) => !path.endsWith('.node') || (isLinuxBinary(bytes) && !/musl|android/.test(path)))
  }
}
