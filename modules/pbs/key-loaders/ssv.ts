import { fieldOf, type Hex, messageOf } from 'redoubt/module'
import { checkKeyCount, parseKeyList } from './key-list.js'
import type { Sources } from './loader.js'

export const SSV_NODE_URL = 'http://localhost:16000/v1/'
export const SSV_PUBLIC_URL = 'https://api.ssv.network/api/v4/'

const NETWORKS: Readonly<Record<string, string>> = { 1: 'mainnet', 17000: 'holesky', 560048: 'hoodi' }
const PAGE = 100

const under = (base: string, route: string): string => new URL(route, base.replace(/\/?$/, '/')).href

const keysOf = (validators: unknown): Hex[] =>
  parseKeyList(Array.isArray(validators) ? validators.map((each) => fieldOf(each, 'public_key')) : undefined)

/** From the operator's own node, and failing that from SSV's public service. */
export async function ssvKeys(operator: number, sources: Sources): Promise<Hex[]> {
  try {
    const url = under(sources.ssvNodeApiUrl ?? SSV_NODE_URL, 'validators')
    return keysOf(fieldOf(await sources.request(url, { operators: [operator] }, 'GET'), 'data'))
  } catch (first) {
    return publicKeys(operator, sources).catch((second: unknown) => {
      throw new Error(`the node failed (${messageOf(first)}), and so did the public service (${messageOf(second)})`)
    })
  }
}

async function publicKeys(operator: number, { chainId, ssvPublicApiUrl, request }: Sources): Promise<Hex[]> {
  const network = NETWORKS[String(chainId)]
  if (!network) throw new Error('it does not cover this chain')
  const keys: Hex[] = []
  for (let page = 1; ; page++) {
    const route = `${network}/validators/in_operator/${operator}?perPage=${PAGE}&page=${page}`
    const reply = await request(under(ssvPublicApiUrl ?? SSV_PUBLIC_URL, route))
    const total = fieldOf(fieldOf(reply, 'pagination'), 'total')
    const found = keysOf(fieldOf(reply, 'validators'))
    checkKeyCount(keys.push(...found))
    if (found.length >= PAGE) continue
    if (found.length === 0 || keys.length === total) return keys
    throw new Error(`it gave ${keys.length} of ${Number(total)} keys`)
  }
}
