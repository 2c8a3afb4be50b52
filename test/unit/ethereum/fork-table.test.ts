// The compiler is what keeps the table of forks complete, so these tests ask it.
import { readFileSync } from 'node:fs'
import ts from 'typescript'
import { expect, test } from 'vitest'

const source = readFileSync(new URL('../../../ethereum/forks/forks.ts', import.meta.url), 'utf8')
const options = { strict: true, noEmit: true, types: [], lib: ['lib.es5.d.ts'], skipLibCheck: true }

/** What the compiler says of a copy of the table's file, which imports nothing. */
function errorsIn(text) {
  const host = ts.createCompilerHost(options)
  const { readFile } = host
  host.readFile = (name) => (name === 'forks.ts' ? text : readFile(name))
  const diagnostics = ts.getPreEmitDiagnostics(ts.createProgram(['forks.ts'], options, host))
  return diagnostics.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, ' ')).join('\n')
}

const caller = (names, body) => `${source}\nexport const use = (fork: Fork<${names}>) => ${body}`

test("a fork's name without its record does not compile", () => {
  expect(errorsIn(source)).toBe('')
  expect(errorsIn(source.replace("'gloas'] as const", "'gloas', 'heze'] as const"))).toMatch(/'heze' is missing/)
})

test("code that is written for Fulu's gas, execution or exchange does not compile for Gloas", () => {
  const body = '[fork.gas.transaction, EXECUTION_FORKS[fork.execution], fork satisfies BlindedFork]'
  expect(errorsIn(caller("'electra' | 'fulu'", body))).toBe('')
  const errors = errorsIn(caller("'fulu' | 'gloas'", body))
  expect(errors).toMatch(/'transaction' does not exist/)
  expect(errors).toMatch(/'amsterdam' does not exist/)
  expect(errors).toMatch(/"gloas".* is not assignable/)
})
