// Compiles the Solidity, and takes Ethereum's system contracts from a test network's genesis state.
import { hash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'

const FOLDERS = ['modules/flashtestation/solidity', 'tools/devnet/solidity']
const PROXY = '@openzeppelin/contracts/proxy/ERC1967/ERC1967Proxy.sol'
const WANTED = ['FlashtestationRegistry', 'BlockBuilderPolicy', 'SimulatorVerifier', 'ERC1967Proxy']
const HOODI = 560048

const require = createRequire(import.meta.url)

export type Compiled = Record<string, { abi: unknown; bytecode: string; deployedBytecode: string }>

type Output = {
  errors?: { severity: string; formattedMessage: string }[]
  contracts: Record<
    string,
    Record<string, { abi: unknown; evm: Record<'bytecode' | 'deployedBytecode', { object: string }> }>
  >
}

/** Every contract in the sources, by name. The compiler takes seconds, so each input's output is kept. */
export async function compile(sources: Readonly<Record<string, string>>): Promise<Compiled> {
  const input = JSON.stringify({
    language: 'Solidity',
    sources: Object.fromEntries(Object.entries(sources).map(([name, content]) => [name, { content }])),
    settings: {
      evmVersion: 'prague',
      optimizer: { enabled: true, runs: 200 },
      metadata: { appendCBOR: false },
      outputSelection: Object.fromEntries(
        Object.keys(sources).map((name) => [
          name,
          { '*': ['abi', 'evm.bytecode.object', 'evm.deployedBytecode.object'] },
        ]),
      ),
    },
  })
  const versions = ['solc', '@openzeppelin/contracts', '@openzeppelin/contracts-upgradeable'].map(
    (name) => require(`${name}/package.json`).version,
  )
  const cache = join(
    dirname(require.resolve('solc')),
    '../.cache/redoubt',
    `${hash('sha256', input + versions.join())}.json`,
  )
  const kept = await readFile(cache, 'utf8')
    .then(JSON.parse)
    .catch(() => undefined)
  if (kept) return kept
  const output: Output = JSON.parse(
    require('solc').compile(input, {
      import: (path: string) => ({ contents: readFileSync(require.resolve(path), 'utf8') }),
    }),
  )
  const errors = output.errors?.filter(({ severity }) => severity === 'error') ?? []
  if (errors.length > 0) throw new Error(errors.map(({ formattedMessage }) => formattedMessage).join('\n'))
  const contracts = Object.values(output.contracts).flatMap((file) => Object.entries(file))
  const compiled = Object.fromEntries(
    contracts.map(([name, { abi, evm }]) => [
      name,
      { abi, bytecode: `0x${evm.bytecode.object}`, deployedBytecode: `0x${evm.deployedBytecode.object}` },
    ]),
  )
  await mkdir(dirname(cache), { recursive: true })
  await writeFile(cache, JSON.stringify(compiled))
  return compiled
}

async function systemContracts(): Promise<object> {
  const { getGenesis } = await import('@ethereumjs/genesis')
  const accounts = Object.entries(getGenesis(HOODI) ?? {}).flatMap(([address, entry]) => {
    const [, code, storage = [], nonce] = Array.isArray(entry) ? entry : []
    return code && code !== '0x'
      ? [[address, { balance: '0x0', code, nonce, storage: Object.fromEntries(storage) }]]
      : []
  })
  return Object.fromEntries(accounts)
}

export async function writeContracts(folder: string): Promise<void> {
  const sources: Record<string, string> = { [PROXY]: await readFile(require.resolve(PROXY), 'utf8') }
  for (const each of FOLDERS)
    for (const name of await readdir(each)) sources[name] = await readFile(join(each, name), 'utf8')
  const compiled = await compile(sources)
  await mkdir(folder, { recursive: true })
  await writeFile(
    join(folder, 'compiled.json'),
    JSON.stringify(Object.fromEntries(WANTED.map((name) => [name, compiled[name]]))),
  )
  await writeFile(join(folder, 'system.json'), JSON.stringify(await systemContracts()))
}
