// What an editor shows a user of the published declarations.
import { join } from 'node:path'
import ts from 'typescript'
import { COMPILER_OPTIONS } from '../integration/released/declarations.js'
import { ROOT } from '../support/scratch.js'

/** For each of `sources`, the names that are struck through, each with the advice that hovering over it shows. */
export function deprecationsIn(sources) {
  const files = new Map(sources.map((source, at) => [join(ROOT, `test/edited-${at}.ts`), source]))
  const readFile = (path) => files.get(path) ?? ts.sys.readFile(path)
  const editor = ts.createLanguageService({
    getCompilationSettings: () => COMPILER_OPTIONS,
    getCurrentDirectory: () => ROOT,
    getDefaultLibFileName: ts.getDefaultLibFilePath,
    getScriptFileNames: () => [...files.keys()],
    getScriptSnapshot: (path) => ts.ScriptSnapshot.fromString(readFile(path) ?? ''),
    getScriptVersion: () => '1',
    fileExists: (path) => files.has(path) || ts.sys.fileExists(path),
    readFile,
  })
  return [...files].map(([path, source]) => {
    const [error] = editor.getSemanticDiagnostics(path)
    if (error) throw new Error(`${source}: ${ts.flattenDiagnosticMessageText(error.messageText, ' ')}`)
    const struck = editor.getSuggestionDiagnostics(path).filter(({ reportsDeprecated }) => reportsDeprecated)
    return struck.map(({ start, length }) => {
      const tag = editor.getQuickInfoAtPosition(path, start).tags?.find(({ name }) => name === 'deprecated')
      return { name: source.slice(start, start + length), advice: ts.displayPartsToString(tag?.text) }
    })
  })
}
