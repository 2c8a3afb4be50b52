// Writes dist/types: what the entry points declare, in a form that checks with nothing installed but the dependencies.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { dirname, posix } from 'node:path'
import ts from 'typescript'
import { findReached, textOfReached } from './reached-declarations.js'

const OUT = 'dist/types'

/** Bundled libraries whose types the entry points name. Their declarations are copied to dist/types/libraries. */
const CARRIED = [
  'prom-client',
  '@chainsafe/ssz',
  '@chainsafe/persistent-merkle-tree',
  '@chainsafe/as-sha256',
  '@lodestar/types',
  '@lodestar/params',
]

type Package = {
  readonly exports: Readonly<Record<string, { readonly types?: string }>>
  readonly dependencies: Readonly<Record<string, string>>
}

const { exports, dependencies } = JSON.parse(readFileSync('package.json', 'utf8')) as Package
const entries = Object.values(exports).flatMap(({ types }) => (types ? posix.normalize(types) : []))
const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile)
const { options: sourceOptions } = ts.parseJsonConfigFileContent(config, ts.sys, '.')
/** As a user's compiler has them: `redoubt/module` is found through package.json. */
const userOptions: ts.CompilerOptions = { module: ts.ModuleKind.NodeNext, lib: sourceOptions.lib, types: ['node'] }

const pathOf = (fileName: string): string =>
  posix.relative(ts.sys.getCurrentDirectory().replaceAll('\\', '/'), fileName)
const isOurs = ({ fileName }: ts.SourceFile): boolean => pathOf(fileName).startsWith(`${OUT}/`)

/** `npm run typecheck` checks the source, so this does not. */
function emitDeclarations(): void {
  const sources = entries.map((entry) => posix.relative(OUT, entry).replace(/\.d\.ts$/, '.ts'))
  const program = ts.createProgram(sources, {
    ...sourceOptions,
    noEmit: false,
    noCheck: true,
    incremental: false,
    declaration: true,
    emitDeclarationOnly: true,
    rootDir: '.',
    outDir: OUT,
  })
  const { diagnostics } = program.emit()
  const host = ts.createCompilerHost(sourceOptions)
  if (diagnostics.length > 0) throw new Error(ts.formatDiagnostics(diagnostics, host))
}

/** Where a declaration file is published. A library inside another keeps its place there, as its version may differ. */
function placeOf(path: string): string {
  if (path.startsWith(`${OUT}/`)) return path
  const inLibrary = path.slice(path.indexOf('node_modules/')).replaceAll('node_modules/', 'libraries/')
  return `${OUT}/${inLibrary}`
}

/** The file to publish for an import, or undefined if a user's installation resolves that import. */
function targetOf(specifier: string, importer: string): string | undefined {
  const library = /^(@[^/]+\/)?[^/]+/.exec(specifier)?.[0] ?? ''
  if (isBuiltin(specifier) || library in dependencies || `@types/${library}` in dependencies) return undefined
  if (!['.', '..', 'redoubt', ...CARRIED].includes(library)) {
    throw new Error(
      `${importer} names a type of ${library}, which users do not install. Declare the shape that is needed, or add ${library} to CARRIED.`,
    )
  }
  const found = ts.resolveModuleName(specifier, ts.sys.resolvePath(importer), userOptions, ts.sys).resolvedModule
  if (!found) throw new Error(`${importer} imports ${specifier}, which has no declarations.`)
  return pathOf(found.resolvedFileName)
}

/** Points each import at its published place, and tells `onImport` of its file. */
function relink(text: string, path: string, onImport: (path: string) => void): string {
  const imports = ts.preProcessFile(text).importedFiles.sort((a, b) => a.pos - b.pos)
  const links = new Map<string, string>()
  for (const specifier of new Set(imports.map(({ fileName }) => fileName))) {
    const target = targetOf(specifier, path)
    if (target === undefined) continue
    onImport(target)
    const relative = posix.relative(posix.dirname(placeOf(path)), placeOf(target))
    links.set(specifier, relative.replace(/^(?!\.\.\/)/, './').replace(/\.d\.([cm]?)ts$/, '.$1js'))
  }
  let result = ''
  let copied = 0
  for (const { fileName: specifier, pos } of imports) {
    const start = text.indexOf(specifier, pos)
    result += text.slice(copied, start) + (links.get(specifier) ?? specifier)
    copied = start + specifier.length
  }
  return result + text.slice(copied)
}

/** By its place, the text of each file to publish. */
function publishedFiles(): Map<string, string> {
  const program = ts.createProgram(entries.map(ts.sys.resolvePath), userOptions)
  const fileAt = (path: string): ts.SourceFile => program.getSourceFile(ts.sys.resolvePath(path)) as ts.SourceFile
  const reached = findReached(program.getTypeChecker(), entries.map(fileAt), isOurs)
  const paths = new Set(entries)
  const files = new Map<string, string>()
  // The set grows with each file's imports.
  for (const path of paths) {
    const text = path.startsWith(`${OUT}/`)
      ? textOfReached(fileAt(path), reached)
      : readFileSync(path, 'utf8').replace(/^\/\/# sourceMappingURL=.*/m, '')
    files.set(
      placeOf(path),
      relink(text, path, (target) => paths.add(target)),
    )
  }
  return files
}

rmSync(OUT, { recursive: true, force: true })
emitDeclarations()
const files = publishedFiles()
rmSync(OUT, { recursive: true })
for (const [path, text] of files) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text)
}
