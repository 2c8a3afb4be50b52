// The devnet's first state, in the form of geth's genesis file.

import { readFileSync } from 'node:fs'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { EXECUTION_FORKS, type ExecutionFork, FORKS } from '../../ethereum/forks/forks.js'
import { bigIntToBytes, toQuantity, ZERO_HASH } from '../../ethereum/hex.js'
import { type BlockEnv, Executor } from '../../modules/builder/evm/executor.js'
import { type Account, ADDRESS_LENGTH, NO_ACCOUNT, State } from '../../modules/builder/evm/state.js'
import { initializing, policyAbi, registryAbi } from '../../modules/flashtestation/abi.js'
import { creationCode } from '../../modules/flashtestation/artifacts.js'
import { POLICY_ADDRESSES } from '../../modules/flashtestation/networks.js'
import { ACCOUNTS, ROLES } from './accounts.js'

export const GAS_LIMIT = 60_000_000n
export const BLOBS = { target: 6, max: 9, baseFeeUpdateFraction: 5_007_716 } as const
const DEPOSIT_CONTRACT = '0x00000000219ab540356cbb839cbe05303d7705fa'

const FUNDS = 10_000n * 10n ** 18n
const FIRST_BASE_FEE = 10n ** 9n
const BLOCK_FORKS = [
  'homestead',
  'eip150',
  'eip155',
  'eip158',
  'byzantium',
  'constantinople',
  'petersburg',
  'istanbul',
  'berlin',
  'london',
]

export type Allocation = Record<Hex, { balance: Hex; nonce?: Hex; code?: Hex; storage?: Record<Hex, Hex> }>

export type Genesis = {
  readonly config: Readonly<Record<string, unknown>>
  readonly timestamp: Hex
  readonly gasLimit: Hex
  readonly baseFeePerGas: Hex
  readonly difficulty: Hex
  readonly alloc: Allocation
}

export type Contracts = { readonly registry: Hex; readonly policy: Hex; readonly verifier: Hex }

export type GenesisPlan = {
  readonly chainId: bigint
  readonly fork: ExecutionFork
  readonly timestamp: number
  /** The simulator's attestation key: x ‖ y. */
  readonly attestationKey: Uint8Array
  readonly alloc?: Allocation | undefined
}

export async function makeGenesis(plan: GenesisPlan): Promise<{ genesis: Genesis; contracts: Contracts }> {
  const { chainId, fork, timestamp } = plan
  const system: Allocation = JSON.parse(readFileSync(new URL('../contracts/system.json', import.meta.url), 'utf8'))
  const { alloc: deployed, contracts } = await deployContracts(plan)
  const funded = [...ACCOUNTS, ROLES.owner, ROLES.funder, ROLES.builder].map(({ address }) => {
    const key = address.toLowerCase() as Hex
    return [key, { ...deployed[key], balance: toQuantity(FUNDS) }]
  })
  const sinceCancun = Object.values(FORKS).filter(({ number }) => number <= EXECUTION_FORKS[fork].number)
  const forks = ['shanghai', ...sinceCancun.map(({ execution }) => execution)]
  const config = {
    chainId: Number(chainId),
    terminalTotalDifficulty: 0,
    depositContractAddress: DEPOSIT_CONTRACT,
    ...Object.fromEntries([
      ...BLOCK_FORKS.map((name) => [`${name}Block`, 0]),
      ...forks.map((name) => [`${name}Time`, 0]),
    ]),
    blobSchedule: Object.fromEntries(forks.slice(1).map((name) => [name, BLOBS])),
  }
  const alloc = { ...system, ...deployed, ...Object.fromEntries(funded), ...plan.alloc }
  const header = {
    timestamp: toQuantity(timestamp),
    gasLimit: toQuantity(GAS_LIMIT),
    baseFeePerGas: toQuantity(FIRST_BASE_FEE),
  }
  return { genesis: { config, ...header, difficulty: '0x0', alloc }, contracts }
}

/** Runs the constructors on an empty state. On a Unichain chain ID the policy then moves to its address there. */
async function deployContracts({
  chainId,
  fork,
  attestationKey,
}: GenesisPlan): Promise<{ alloc: Allocation; contracts: Contracts }> {
  const empty = (key: Hex): Account | bigint => (key.length > ADDRESS_LENGTH ? 0n : NO_ACCOUNT)
  const state = new State({ peek: empty, load: async (key) => empty(key) })
  const executor = await Executor.create(chainId, fork)
  const owner = ROLES.owner.address.toLowerCase() as Hex
  const env: BlockEnv = {
    chainId,
    fork,
    parentHash: ZERO_HASH,
    prevRandao: ZERO_HASH,
    number: 0n,
    timestamp: 0n,
    coinbase: owner,
    gasLimit: GAS_LIMIT,
    baseFee: 0n,
    blobBaseFee: 1n,
  }
  const create = async (name: string, ...args: unknown[]): Promise<Hex> => {
    const message = {
      from: owner,
      to: undefined,
      nonce: (await state.account(owner)).nonce,
      value: 0n,
      maxFee: 0n,
      maxTip: 0n,
    }
    const outcome = await executor.run(state, env, {
      ...message,
      data: fromHex(creationCode(name, ...args)),
      gasLimit: 2n ** 24n,
    })
    if ('invalid' in outcome || outcome.error || !outcome.created) throw new Error(`${name} could not be created.`)
    return outcome.created
  }
  const behindProxy = async (name: string, abi: typeof registryAbi | typeof policyAbi, next: Hex): Promise<Hex> =>
    create('ERC1967Proxy', await create(name), initializing(abi, owner, next))
  const verifier = await create(
    'SimulatorVerifier',
    toHex(attestationKey.subarray(0, 32)),
    toHex(attestationKey.subarray(32)),
  )
  const registry = await behindProxy('FlashtestationRegistry', registryAbi, verifier)
  const created = await behindProxy('BlockBuilderPolicy', policyAbi, registry)
  const policy = POLICY_ADDRESSES.get(Number(chainId)) ?? created

  const alloc: Allocation = {}
  for (const [key, value] of state.changes) {
    const address = key.slice(0, ADDRESS_LENGTH).replace(created, policy) as Hex
    const entry = alloc[address] ?? { balance: '0x0' }
    alloc[address] = entry
    if (typeof value !== 'bigint') {
      entry.nonce = toQuantity(value.nonce)
      entry.code = toHex(value.code.bytes)
    } else if (value !== 0n)
      entry.storage = { ...entry.storage, [`0x${key.slice(ADDRESS_LENGTH)}`]: toHex(bigIntToBytes(value, 32)) }
  }
  return { alloc, contracts: { registry, policy, verifier } }
}
