// Bundling runs with the host's privileges, before any sandbox. Left unchecked, an import could copy any file that the
// host can read, such as another module's secret, into a module.
import { readFileSync } from 'node:fs'
import { dirname, extname, isAbsolute, join, relative, sep } from 'node:path'
import { isBuiltFile } from '../build-folder.js'

/** The kinds of file that a module's source can import. */
export const LOADERS: Readonly<Record<string, 'ts' | 'js' | 'json' | 'binary' | 'copy'>> = {
  '.ts': 'ts',
  '.mts': 'ts',
  '.cts': 'ts',
  '.js': 'js',
  '.mjs': 'js',
  '.cjs': 'js',
  '.json': 'json',
  '.wasm': 'binary',
  '.node': 'copy',
}

export const NOT_IMPORTABLE = 'is not TypeScript, JavaScript or JSON, nor WebAssembly or an addon'

/** `importer` and `target` are real paths. */
export type Import = { readonly importer: string; readonly target: string; readonly specifier: string }

export function isInstalled(file: string): boolean {
  return file.split(sep).includes('node_modules')
}

function isWithin(folder: string, file: string): boolean {
  const path = relative(folder, file)
  return path.split(sep)[0] !== '..' && !isAbsolute(path)
}

/** The nearest folder above `file` whose package.json has a name. */
function packageOf(file: string): { folder: string; name: string } | undefined {
  const folder = dirname(file)
  if (folder === file) return undefined
  try {
    const { name } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) as { name?: unknown }
    if (typeof name === 'string') return { folder, name }
  } catch {
    // No package starts here.
  }
  return packageOf(folder)
}

/** Why an import is not allowed, if it is not. `folders` bound the files that belong to no package. */
export function importProblem({ importer, target, specifier }: Import, folders: readonly string[]): string | undefined {
  if (!Object.hasOwn(LOADERS, extname(target))) return NOT_IMPORTABLE
  if (isInstalled(target) || isBuiltFile(target)) return undefined
  // A workspace package is linked into node_modules, and lies elsewhere.
  const linked = packageOf(target)?.name
  if (linked && `${specifier}/`.startsWith(`${linked}/`) && !specifier.includes('..')) return undefined
  const own = isInstalled(importer) ? [] : [packageOf(importer)?.folder ?? folders].flat()
  return own.some((folder) => isWithin(folder, target))
    ? undefined
    : "lies outside the importer's own package or folder"
}
