// Phylax's public assertions, compiled elsewhere. Each variable names a folder of `<file>.sol/<contract>.json`, as Foundry writes.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { encodeDeployData, toBytes, toFunctionSignature } from 'viem'
import { describe, expect, test } from 'vitest'
import { createLoader, LACKING } from '../../modules/builder/assertions/loading.js'
import { phevmFunctions } from '../../modules/builder/assertions/phevm/index.js'
import { runFoundryTest } from '../support/foundry.js'
import { addressAt } from '../support/orders.js'

const { ASSERTION_EXAMPLES_OUT: EXAMPLES, ASSERTIONS_BOOK_OUT: BOOK } = process.env
const load = await createLoader(1n, 'osaka')

function contractsIn(folder, suffix) {
  const files = folder ? readdirSync(folder).filter((file) => file.endsWith(suffix)) : []
  return files.flatMap((file) =>
    readdirSync(join(folder, file)).map((name) => {
      const { abi, bytecode } = JSON.parse(readFileSync(join(folder, file, name), 'utf8'))
      return { file, abi, bytecode: bytecode.object, functions: abi.filter(({ type }) => type === 'function') }
    }),
  )
}

for (const [name, folder, spec] of [
  ['public examples', EXAMPLES, 'Legacy'],
  ["assertions in credible-std's book", BOOK, 'Reshiram'],
]) {
  test.skipIf(!folder)(`the 22 ${name} load`, async () => {
    const assertions = contractsIn(folder, '.a.sol').filter(({ functions }) =>
      functions.some(({ name }) => name === 'triggers'),
    )
    for (const { abi, bytecode } of assertions) {
      const args = abi
        .find(({ type }) => type === 'constructor')
        ?.inputs.map(({ type }) => (type === 'address' ? addressAt(9) : 1000n))
      expect((await load(toBytes(encodeDeployData({ abi, bytecode, args })))).spec).toBe(spec)
    }
    expect(new Set(assertions.map(({ file }) => file)).size).toBe(22)
  })
}

test.skipIf(!BOOK)("each function of credible-std's PhEvm is ours, with its types, or is refused by name", () => {
  const [{ functions }] = contractsIn(BOOK, 'PhEvm.sol')
  const declared = functions.map(({ outputs, ...rest }) => {
    const returned = toFunctionSignature({ type: 'function', name: 'f', inputs: outputs }).slice(1)
    return [toFunctionSignature(rest), outputs.length > 1 ? returned : returned.slice(1, -1)]
  })
  expect(
    declared
      .filter((parts) => !(parts.join(' ').trim() in phevmFunctions))
      .map(([signature]) => signature)
      .sort(),
  ).toEqual(LACKING.filter((signature) => !signature.startsWith('watch')).sort())
})

describe.skipIf(!EXAMPLES)("the examples' own tests", () => {
  const suites = contractsIn(EXAMPLES, '.t.sol').filter(({ functions }) =>
    functions.some(({ name }) => name === 'setUp'),
  )
  const verdictsByFile = new Map()
  for (const { file, bytecode, functions } of suites) {
    test.each(functions.flatMap(({ name }) => (name.startsWith('test') ? name : [])))(`${file}: %s`, async (name) => {
      const { failure, verdicts } = await runFoundryTest(bytecode, name)
      expect(failure).toBeUndefined()
      verdictsByFile.set(file, [...(verdictsByFile.get(file) ?? []), ...verdicts])
    })
  }

  test('have had both a passing and a failing transaction for at least ten assertions', () => {
    const both = [...verdictsByFile.values()].filter(
      (verdicts) => verdicts.includes('passed') && verdicts.includes('violated'),
    )
    expect(both.length).toBeGreaterThanOrEqual(10)
  })
})
