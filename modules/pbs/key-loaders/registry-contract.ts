import type { Hex } from 'redoubt/module'
import { type AbiFunction, decodeAbiParameters, encodeFunctionData, parseAbiItem } from 'viem'
import { checkKeyCount } from './key-list.js'
import type { Sources } from './loader.js'

/** Keys in one call, which keeps it under a node's gas cap. */
export const PAGE = 250n

/** Calls a view function, given by its Solidity signature, and gives its results. */
export type Read = (signature: string, ...args: unknown[]) => Promise<readonly unknown[]>

export function contractAt(to: Hex, { node }: Sources): Read {
  if (!node) throw new Error('it needs rpc_url')
  return async (signature, ...args) => {
    const item = parseAbiItem(`function ${signature}` as string) as AbiFunction
    const result = await node.call('eth_call', { to, data: encodeFunctionData({ abi: [item], args }) }, 'latest')
    if (result === '0x') throw new Error(`the node has no contract at ${to}; check that rpc_url is on this chain`)
    if (typeof result !== 'string') throw new Error(`the node gave no result for ${item.name}`)
    return decodeAbiParameters(item.outputs, result as Hex)
  }
}

/** `page` gives the keys from an offset, as hex without `0x` and end to end. */
export async function readPages(
  total: bigint,
  page: (offset: bigint, count: bigint) => Promise<string>,
): Promise<Hex[]> {
  checkKeyCount(total)
  const keys: Hex[] = []
  for (let offset = 0n; offset < total; offset += PAGE) {
    const count = total - offset < PAGE ? total - offset : PAGE
    const digits = await page(offset, count)
    if (digits.length !== Number(count) * 96) throw new Error(`it gave ${digits.length / 2} bytes for ${count} keys`)
    for (let at = 0; at < digits.length; at += 96) keys.push(`0x${digits.slice(at, at + 96)}`)
  }
  return keys
}
