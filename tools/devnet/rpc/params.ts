import { fieldOf, type Hex, RPC_CODES, RpcError, type RpcMethod, readParam } from 'redoubt/module'
import * as z from 'zod'
import { hexSchema } from '../../../base/hex-schema.js'
import type { Chain } from '../chain.js'
import type { ChainBlock } from '../chain-block.js'

export type Methods = Record<string, RpcMethod<undefined>>

const HEAD_TAGS: readonly unknown[] = ['latest', 'pending', 'safe', 'finalized']

export const quantity = z
  .union([z.string().regex(/^0x[0-9a-f]{1,64}$/i), z.int().min(0)], 'must be a number in hex')
  .transform(BigInt)
const address = hexSchema(20)
const hash = hexSchema(32)

export const addressParam = (given: unknown): Hex => readParam(address, given, 'address')
export const hashParam = (given: unknown): Hex => readParam(hash, given, 'hash')

/** By a tag, a number or a hash, bare or as in EIP-1898. */
export function findBlock(chain: Chain, given: unknown): ChainBlock | undefined {
  const name = fieldOf(given, 'blockHash') ?? fieldOf(given, 'blockNumber') ?? given ?? 'latest'
  if (HEAD_TAGS.includes(name)) return chain.head
  if (typeof name === 'string' && name.length === 66) return chain.withHash(name)
  return chain.at(name === 'earliest' ? 0n : readParam(quantity, name, 'block'))
}

export function requireBlock(chain: Chain, given: unknown): ChainBlock {
  const block = findBlock(chain, given)
  if (!block) throw new RpcError(RPC_CODES.refused, 'header not found')
  return block
}
