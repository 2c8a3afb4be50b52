// Compiles a program that names every released export in both its released and its present form, and compares them.
import { join } from 'node:path'
import ts from 'typescript'
import { ROOT } from '../../support/scratch.js'
import { COMPILER_OPTIONS } from './declarations.js'
import { TypeComparison } from './type-comparison.js'

/** What a program makes and sends over the bus, or gives to the host. No exported function takes these. */
const SENT_BY_PROGRAMS = new Set([
  'Answer',
  'ArchiveRecord',
  'BuiltIn',
  'Finding',
  'ModuleDefinition',
  'ProtectedKeys',
  'RankReply',
  'RecordPage',
  'Rows',
  'SlotQuery',
])

/** The arguments for generic exports. */
const SAMPLE_BY_CONSTRAINT = {
  unknown: 'Sample',
  string: "'SAMPLE'",
  Contract: 'SampleContract',
  'Contract|undefined': 'SampleContract',
}
const SAMPLES = `
type SchemaOf<Value> = {
  readonly '~standard': {
    readonly validate: (value: unknown) => { readonly value: Value }
    readonly types: { readonly input: Value; readonly output: Value }
  }
}
type Sample = SchemaOf<{ sample: string }>
type SampleContract = { call: { request: Sample; reply: SchemaOf<number> }; stream: { items: Sample }; bare: {} }`

/** Every export as a value or as a type, with each `list` of type arguments to try. */
function usesOf(record) {
  const { statements } = ts.createSourceFile('record.d.ts', record, ts.ScriptTarget.Latest, true)
  const declared = statements.flatMap((node) =>
    ts.isVariableStatement(node) ? node.declarationList.declarations : node,
  )
  return statements.filter(ts.isModuleDeclaration).flatMap(({ name: namespace, body }) =>
    body.statements[0].exportClause.elements.flatMap(({ name, propertyName = name }) =>
      declared
        .filter((node) => node.name?.text === propertyName.text)
        .flatMap((node) => {
          const isType = ts.isTypeAliasDeclaration(node) || ts.isInterfaceDeclaration(node)
          const kinds = ts.isClassDeclaration(node) ? ['value', 'type'] : [isType ? 'type' : 'value']
          const path = `${namespace.text}.${name.text}`
          return kinds.flatMap((kind) => argumentsFor(node).map((list) => ({ kind, name: name.text, path, list })))
        }),
    ),
  )
}

function argumentsFor({ typeParameters }) {
  const samples = typeParameters?.map(({ constraint }) => SAMPLE_BY_CONSTRAINT[constraint?.getText() ?? 'unknown'])
  if (!samples?.every(Boolean)) return ['']
  return typeParameters.every((parameter) => parameter.default) ? ['', `<${samples}>`] : [`<${samples}>`]
}

function programOf(files) {
  const host = ts.createCompilerHost(COMPILER_OPTIONS)
  const { fileExists, readFile } = host
  host.fileExists = (path) => files.has(path) || fileExists(path)
  host.readFile = (path) => files.get(path) ?? readFile(path)
  return ts.createProgram([...files.keys()], COMPILER_OPTIONS, host)
}

/**
 * For each of `candidates`, what a program written against `record` would find removed or narrowed. Each is the text of
 * declarations that export a namespace for each entry point.
 */
export function findNarrowedTypes(record, candidates) {
  const uses = usesOf(record)
  // Inside the package, so that its own name and its libraries resolve.
  const pathOf = (name) => join(ROOT, 'test', name)
  const files = new Map([[pathOf('released.d.ts'), record]])
  for (const [at, candidate] of candidates.entries()) {
    const pairs = uses.map(({ kind, path, list }, index) => {
      const pair = ['was', 'now'].map((side) => `${kind === 'value' ? 'typeof ' : ''}${side}.${path}${list}`)
      return `export type Use${index} = [${pair}]`
    })
    const imports = `import * as was from './released.js'\nimport * as now from './candidate-${at}.js'`
    files.set(pathOf(`candidate-${at}.d.ts`), candidate)
    files.set(pathOf(`uses-${at}.ts`), [...pairs, imports, SAMPLES].join('\n'))
  }
  const program = programOf(files)
  const errorsIn = (name) =>
    program.getSemanticDiagnostics(program.getSourceFile(pathOf(name))).map(({ file, start, messageText }) => ({
      line: file.getLineAndCharacterOfPosition(start).line,
      message: ts.flattenDiagnosticMessageText(messageText, ' '),
    }))
  const [broken] = errorsIn('released.d.ts')
  if (broken) throw new Error(`The record does not compile, at line ${broken.line + 1}: ${broken.message}`)

  return candidates.map((_, at) => {
    const errors = errorsIn(`uses-${at}.ts`)
    if (errors.length > 0) return errors.map(({ line, message }) => `${uses[line]?.path}: ${message}`)
    return compareUses(uses, program.getSourceFile(pathOf(`uses-${at}.ts`)), program.getTypeChecker())
  })
}

function compareUses(uses, file, checker) {
  const comparison = new TypeComparison(checker)
  const problemsOf = (use) => {
    const pair = file.statements[uses.indexOf(use)].type.elements.map((node) => checker.getTypeFromTypeNode(node))
    // A constant list, such as a module's services, may gain an entry anywhere.
    const isList = use.kind === 'value' && pair.every((type) => checker.isArrayLikeType(type))
    const [was, now] = isList ? pair.map((type) => type.getNumberIndexType()) : pair
    const met = use.kind === 'type' ? comparison.flowsOf(was) : []
    const flows = SENT_BY_PROGRAMS.has(use.name) ? ['takes'] : met.length > 0 ? met : ['gives']
    return flows.flatMap((flow) => comparison.compare(was, now, flow)).map((problem) => use.path + problem)
  }
  // Values first, as they show which types are inputs and which are results.
  const ordered = ['value', 'type'].flatMap((kind) => uses.filter((use) => use.kind === kind))
  return [...new Set(ordered.flatMap(problemsOf))]
}
