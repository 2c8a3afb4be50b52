// Writes dist/types: what the entry points declare, in a form that checks with nothing installed but the dependencies.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { dirname, posix } from 'node:path'
import ts from 'typescript'
import { findReached, textOfReached } from './reached-declarations.js'

const OUT = 'dist/types'

/** Bundled libraries whose types the entry points name. What is reached of their declarations goes to dist/types/libraries. */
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

function isPublished({ fileName }: ts.SourceFile): boolean {
  const path = pathOf(fileName)
  const library = /.*node_modules\/((@[^/]+\/)?[^/]+)/.exec(path)?.[1]
  return library === undefined ? path.startsWith(`${OUT}/`) : CARRIED.includes(library)
}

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

/** In the order of the text. */
function importsIn(node: ts.Node, found: ts.StringLiteral[] = []): ts.StringLiteral[] {
  const isStatement = ts.isImportDeclaration(node) || ts.isExportDeclaration(node)
  const isType = ts.isImportTypeNode(node) && ts.isLiteralTypeNode(node.argument)
  const specifier = isStatement ? node.moduleSpecifier : isType && (node.argument as ts.LiteralTypeNode).literal
  if (specifier && ts.isStringLiteral(specifier)) found.push(specifier)
  node.forEachChild((child) => void importsIn(child, found))
  return found
}

/** Points each import at its published place, and tells `onImport` of its file. */
function relink(text: string, path: string, onImport: (path: string) => void): string {
  const imports = importsIn(ts.createSourceFile(path, text, ts.ScriptTarget.Latest))
  const links = new Map<string, string>()
  for (const specifier of new Set(imports.map((literal) => literal.text))) {
    const target = targetOf(specifier, path)
    if (target === undefined) continue
    onImport(target)
    const relative = posix.relative(posix.dirname(placeOf(path)), placeOf(target))
    links.set(specifier, relative.replace(/^(?!\.\.\/)/, './').replace(/\.d\.([cm]?)ts$/, '.$1js'))
  }
  let result = ''
  let copied = 0
  for (const { text: specifier, pos } of imports) {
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
  const reached = findReached(program.getTypeChecker(), entries.map(fileAt), isPublished)
  const paths = new Set(entries)
  const files = new Map<string, string>()
  // The set grows with each file's imports.
  for (const path of paths) {
    const text = textOfReached(fileAt(path), reached)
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
