// The published declarations, rolled up into one file that has a namespace for each entry point.
import { execFileSync } from 'node:child_process'
import { join, relative } from 'node:path'
import ts from 'typescript'
import { ROOT } from '../../support/scratch.js'
import { ENTRY_POINTS, PACKAGE } from './releases.js'

export const COMPILER_OPTIONS = {
  target: ts.ScriptTarget.ES2023,
  module: ts.ModuleKind.NodeNext,
  lib: ['lib.es2023.d.ts'],
  types: ['node'],
  typeRoots: [join(ROOT, 'node_modules/@types')],
  strict: true,
  noEmit: true,
}

/** `redoubt/module` is `redoubt_module`. */
export const namespaceOf = (entryPoint) => entryPoint.replace(/\W/g, '_')

export const declarationsOf = (entryPoint) => join(ROOT, PACKAGE.exports[entryPoint.replace('redoubt', '.')].types)

/** `npm run build` leaves dist/types as it is. */
export function buildDeclarations() {
  execFileSync('npx', ['tsx', 'tools/build/types.ts'], { cwd: ROOT })
}

const isOurs = (node) => /^dist\/types\/(?!libraries\/)/.test(relative(ROOT, node.getSourceFile().fileName))
/** A record is compiled as a file in test/. */
const fromRecord = (specifier) => specifier.replace(/^[./]*\/libraries\//, '../dist/types/libraries/')
const statementOf = (node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node)
const isTopLevel = (node) => statementOf(node).parent && ts.isSourceFile(statementOf(node).parent)

/** Only what the entry points reach, one declaration a line, without comments. Libraries stay imports. */
export function rollUpDeclarations() {
  const program = ts.createProgram(ENTRY_POINTS.map(declarationsOf), COMPILER_OPTIONS)
  const checker = program.getTypeChecker()
  const resolved = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol)
  const names = new Map()
  const imports = new Set()

  function nameOf(symbol) {
    if (!names.has(symbol)) {
      const taken = new Set(names.values())
      let name = symbol.name
      // One of ours must not hide a global, such as `Request`, from the declarations of other files.
      const isGlobal = checker.resolveName(name, undefined, ts.SymbolFlags.Type | ts.SymbolFlags.Value, false)
      for (let count = 2; taken.has(name) || (isGlobal && name === symbol.name); count++) name = symbol.name + count
      names.set(symbol, name)
    }
    return names.get(symbol)
  }

  function renamed(identifier) {
    const symbol = checker.getSymbolAtLocation(identifier)
    const target = symbol && resolved(symbol)
    if (target?.declarations?.some((node) => isOurs(node) && isTopLevel(node))) return nameOf(target)
    const [declaration] = symbol?.declarations ?? []
    const statement = declaration && isOurs(declaration) && ts.findAncestor(declaration, ts.isImportDeclaration)
    if (!statement) return identifier.text
    const library = fromRecord(statement.moduleSpecifier.text)
    const alias = namespaceOf(library)
    imports.add(`import type * as ${alias} from '${library}';`)
    if (ts.isNamespaceImport(declaration)) return alias
    return `${alias}.${ts.isImportClause(declaration) ? 'default' : (declaration.propertyName ?? declaration.name).text}`
  }

  function tokensOf(node) {
    if (ts.isJSDoc(node) || node.kind === ts.SyntaxKind.ExportKeyword) return []
    if (ts.isIdentifier(node)) return [renamed(node)]
    if (ts.isStringLiteral(node) && node.text.includes('/libraries/')) return [`'${fromRecord(node.text)}'`]
    if (ts.isImportTypeNode(node) && /^\.(?!.*\/libraries\/)/.test(node.argument.literal.text)) {
      const children = node.getChildren()
      const rest = children.slice(children.indexOf(node.qualifier)).flatMap(tokensOf)
      return node.isTypeOf ? ['typeof', ...rest] : rest
    }
    return node.getChildCount() === 0 ? [node.getText()] : node.getChildren().flatMap(tokensOf)
  }

  const namespaces = ENTRY_POINTS.map((entryPoint) => {
    const file = checker.getSymbolAtLocation(program.getSourceFile(declarationsOf(entryPoint)))
    const list = checker.getExportsOfModule(file).map((symbol) => {
      const name = nameOf(resolved(symbol))
      return name === symbol.name ? name : `${name} as ${symbol.name}`
    })
    return `export declare namespace ${namespaceOf(entryPoint)}{export{${list.sort()}}}`
  })
  const lines = []
  // The map grows as each declaration names others.
  for (const symbol of names.keys()) {
    for (const node of symbol.declarations) lines.push(joinTokens(tokensOf(statementOf(node))))
  }
  return `${[...[...imports].sort(), ...lines.sort(), ...namespaces, 'export {};'].join('\n')}\n`
}

function joinTokens(tokens) {
  const needsSpace = (text, token) =>
    (/[\w$]$/.test(text) && /^[\w$]/.test(token)) || (/>$/.test(text) && token === '=')
  return tokens.reduce((text, token) => text + (needsSpace(text, token) ? ' ' : '') + token, '')
}
