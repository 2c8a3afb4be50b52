import type { JsonRpcClient } from 'redoubt/ethereum'
import { isRecord } from 'redoubt/module'
import * as z from 'zod'

const enable_refreshing = z.boolean().default(false)
const registry = { node_operator_id: z.int().nonnegative(), enable_refreshing }

const fromUrl = z.strictObject({
  url: z.url({ protocol: /^https?$/, error: 'must be an http or https URL' }),
  registry: z.undefined().optional(),
  enable_refreshing,
})

const lowerCaseRegistry = (value: unknown): unknown =>
  isRecord(value) && typeof value.registry === 'string' ? { ...value, registry: value.registry.toLowerCase() } : value

/** A mux's `loader`. A path is not among its forms, as the host has by then read that file. */
export const loaderSchema = z.preprocess(
  lowerCaseRegistry,
  z.discriminatedUnion(
    'registry',
    [
      fromUrl,
      z.strictObject({ registry: z.literal('lido'), ...registry, lido_module_id: z.int().positive().default(1) }),
      z.strictObject({ registry: z.literal('ssv'), ...registry }),
      z.strictObject({
        registry: z.literal('stader'),
        ...registry,
        stader_pool: z.enum(['permissioned', 'permissionless']),
      }),
    ],
    'must be a path, { url = "…" }, or a table whose registry is "lido", "ssv" or "stader"',
  ),
)

export type Loader = z.output<typeof loaderSchema>

export type Sources = {
  readonly chainId: bigint | undefined
  /** The node at `rpc_url`. */
  readonly node: JsonRpcClient | undefined
  readonly ssvNodeApiUrl?: string | undefined
  readonly ssvPublicApiUrl?: string | undefined
  /** Gives the reply's JSON. With a body the method is POST unless given: an SSV node wants a GET with a body. */
  request(url: string, body?: unknown, method?: 'GET' | 'POST'): Promise<unknown>
}
