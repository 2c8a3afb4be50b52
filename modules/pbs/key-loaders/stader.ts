import type { Hex } from 'redoubt/module'
import type { Sources } from './loader.js'
import { contractAt, PAGE, readPages } from './registry-contract.js'

const POOLS = {
  permissioned: '0xaf42d795a6d279e9dcc19dc0ee1ce3ecd4ecf5dd',
  permissionless: '0x4f4bfa0861f62309934a5551e0b2541ee82fdcf1',
} as const

const OPERATOR = 'operatorStructById(uint256) returns (bool, bool, string, address, address)'
const VALIDATORS =
  'getValidatorsByOperator(address, uint256, uint256) returns ((uint8, bytes, bytes, bytes, address, uint256, uint256, uint256)[])'

export async function staderKeys(operator: bigint, pool: keyof typeof POOLS, sources: Sources): Promise<Hex[]> {
  if (sources.chainId !== 1n) throw new Error('it exists only on mainnet')
  const read = contractAt(POOLS[pool], sources)
  const address = (await read(OPERATOR, operator))[4] as Hex
  if (BigInt(address) === 0n) throw new Error(`the ${pool} pool has no operator ${operator}`)
  const [total] = await read('getOperatorTotalKeys(uint256) returns (uint256)', operator)
  return readPages(total as bigint, async (offset) => {
    const [validators] = await read(VALIDATORS, address, offset / PAGE + 1n, PAGE)
    return (validators as [status: number, pubkey: Hex][]).map(([, pubkey]) => pubkey.slice(2)).join('')
  })
}
