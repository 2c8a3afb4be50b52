// Which declarations the entry points reach. The rest are private, and may name libraries that no user has.
import ts from 'typescript'

/** A statement, or one name in an import or export statement. */
export type Reached = ReadonlySet<ts.Node>

/** `isPublished` tells the files to follow into. */
export function findReached(
  checker: ts.TypeChecker,
  entries: readonly ts.SourceFile[],
  isPublished: (file: ts.SourceFile) => boolean,
): Reached {
  const reached = new Set<ts.Node>()

  function reachSymbol(symbol: ts.Symbol | undefined): void {
    for (const declaration of symbol?.declarations ?? []) {
      if (!symbol || !isPublished(declaration.getSourceFile())) continue
      const isAlias = (symbol.flags & ts.SymbolFlags.Alias) !== 0
      const node = isAlias ? declaration : (ts.findAncestor(declaration, isStatementOfFile) ?? declaration)
      if (reached.has(node)) continue
      reached.add(node)
      if (isAlias) reachSymbol(checker.getImmediateAliasedSymbol(symbol))
      else if (ts.isSourceFile(node)) checker.getExportsOfModule(symbol).forEach(reachSymbol)
      else reachNamesIn(node)
    }
  }

  function reachNamesIn(node: ts.Node): void {
    if (ts.isIdentifier(node)) reachSymbol(checker.getSymbolAtLocation(node))
    // The name in `import('./file.js').Name` resolves past a re-export, which must stay too.
    if (ts.isImportTypeNode(node) && ts.isLiteralTypeNode(node.argument)) {
      const file = checker.getSymbolAtLocation(node.argument.literal)
      const name = node.qualifier?.getText().split('.')[0]
      reachSymbol(file && name ? checker.tryGetMemberInModuleExports(name, file) : file)
    }
    node.forEachChild(reachNamesIn)
  }

  for (const entry of entries) reachSymbol(checker.getSymbolAtLocation(entry))
  return reached
}

function isStatementOfFile(node: ts.Node): boolean {
  return node.parent !== undefined && ts.isSourceFile(node.parent)
}

/** The file's text without what is not reached. Comments stay with what they describe. */
export function textOfReached(file: ts.SourceFile, reached: Reached): string {
  const kept = file.statements.map((statement) => {
    if (ts.isImportDeclaration(statement)) return importText(statement, reached)
    if (ts.isExportDeclaration(statement)) return exportText(statement, reached)
    return reached.has(statement) ? statement.getFullText() : ''
  })
  // Without this line, a declaration file exports even what it does not mark as exported.
  return `${kept.join('').trim()}\nexport {};\n`
}

function importText(statement: ts.ImportDeclaration, reached: Reached): string {
  const clause = statement.importClause
  if (!clause) return ''
  const bindings = clause.namedBindings
  if (bindings && ts.isNamedImports(bindings) && !reached.has(clause)) return listText(statement, bindings, reached)
  return reached.has(clause) || (bindings && reached.has(bindings)) ? statement.getFullText() : ''
}

function exportText(statement: ts.ExportDeclaration, reached: Reached): string {
  const clause = statement.exportClause
  if (clause && ts.isNamedExports(clause)) return listText(statement, clause, reached)
  return !clause || reached.has(clause) ? statement.getFullText() : ''
}

function listText(statement: ts.Node, list: ts.NamedImports | ts.NamedExports, reached: Reached): string {
  const names = list.elements.filter((element) => reached.has(element)).map((element) => element.getFullText())
  if (names.length === 0) return ''
  const { text } = statement.getSourceFile()
  return `${text.slice(statement.pos, list.elements.pos)}${names.join(',')} }${text.slice(list.end, statement.end)}`
}
