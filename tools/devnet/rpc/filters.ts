// Logs, and the filters by which clients poll for news.
import { randomBytes } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { type Hex, RPC_CODES, RpcError, readParam } from 'redoubt/module'
import * as z from 'zod'
import { toHex } from '../../../base/bytes.js'
import { hexSchema } from '../../../base/hex-schema.js'
import type { Chain } from '../chain.js'
import type { ChainBlock } from '../chain-block.js'
import type { Mempool } from '../mempool.js'
import { formatReceipts, type RpcLog } from './format.js'
import { findBlock, type Methods, requireBlock } from './params.js'

const FILTERS = { max: 1024, ttl: 300_000, updateAgeOnGet: true } as const

const anyOf = (length: number) =>
  z
    .union([hexSchema(length), z.array(hexSchema(length))])
    .nullish()
    .transform((given) => [given ?? []].flat())
const querySchema = z.object({
  address: anyOf(20),
  topics: z.array(anyOf(32)).nullish(),
  blockHash: hexSchema(32).nullish(),
  fromBlock: z.unknown().optional(),
  toBlock: z.unknown().optional(),
})

type Query = z.output<typeof querySchema>
type Filter = { changes(): unknown[]; readonly query?: Query; readonly hashes?: Hex[] }

const allows = (wanted: readonly Hex[], found: Hex | undefined): boolean =>
  wanted.length === 0 || wanted.includes(found as Hex)

function logsIn(blocks: readonly ChainBlock[], { address, topics }: Query): RpcLog[] {
  const logs = blocks.flatMap(formatReceipts).flatMap(({ logs }) => logs)
  return logs.filter(
    (log) => allows(address, log.address) && (topics ?? []).every((wanted, at) => allows(wanted, log.topics[at])),
  )
}

export function filterMethods(chain: Chain, mempool: Mempool): Methods {
  const filters = new LRUCache<string, Filter>(FILTERS)
  const between = (first: bigint, last: bigint): ChainBlock[] =>
    Array.from({ length: Math.max(0, Number(last - first) + 1) }, (_, at) => chain.at(first + BigInt(at)) ?? []).flat()
  const search = (query: Query): RpcLog[] => {
    if (query.blockHash) return logsIn([requireBlock(chain, query.blockHash)], query)
    const first = findBlock(chain, query.fromBlock)?.number ?? chain.head.number + 1n
    return logsIn(between(first, (findBlock(chain, query.toBlock) ?? chain.head).number), query)
  }
  const install = (filter: Filter): Hex => {
    const id = toHex(randomBytes(16))
    filters.set(id, filter)
    return id
  }
  const onNewBlocks = (describe: (blocks: ChainBlock[]) => unknown[]): Filter['changes'] => {
    let seen = chain.head.number
    return () => {
      const blocks = between(seen + 1n, chain.head.number)
      seen = chain.head.number
      return describe(blocks)
    }
  }
  const filterOf = (id: unknown): Filter => {
    const filter = filters.get(String(id))
    if (!filter) throw new RpcError(RPC_CODES.refused, 'filter not found')
    return filter
  }
  mempool.onAdded = (hash) => {
    for (const { hashes } of filters.values()) hashes?.push(hash)
  }
  return {
    eth_getLogs: ([query]) => search(readParam(querySchema, query)),
    eth_newFilter([given]) {
      const query = readParam(querySchema, given)
      return install({ query, changes: onNewBlocks((blocks) => logsIn(blocks, query)) })
    },
    eth_newBlockFilter: () => install({ changes: onNewBlocks((blocks) => blocks.map(({ hash }) => hash)) }),
    eth_newPendingTransactionFilter() {
      const hashes: Hex[] = []
      return install({ hashes, changes: () => hashes.splice(0) })
    },
    eth_getFilterChanges: ([id]) => filterOf(id).changes(),
    eth_getFilterLogs: ([id]) => search(readParam(querySchema, filterOf(id).query, 'filter')),
    eth_uninstallFilter: ([id]) => filters.delete(String(id)),
  }
}
