// BuilderNet's JSON-RPC, on the listener `orders`.
import type { Server } from 'node:http'
import { hexSchema, toQuantity } from 'redoubt/ethereum'
import { fieldOf, type Hex, type Log, RPC_CODES, RpcError, type RpcMethod, readParam, rpcServer } from 'redoubt/module'
import * as z from 'zod'
import { LIMITS } from '../limits.js'
import type { BuilderMetrics } from '../metrics.js'
import type { Settings } from '../settings.js'
import type { Accept } from '../sharing/start.js'
import { cancellationSchema } from './bundle.js'
import type { Pool } from './pool.js'
import { requestSigner } from './request-signature.js'
import { type SimulationParts, simulateBundle } from './simulations.js'

export type ApiParts = {
  readonly accept: Accept
  readonly pool: Pool
  readonly simulations: SimulationParts
  readonly requests: BuilderMetrics['requests']
  readonly log: Log
}

const statusSchema = z.object({ bundleHash: hexSchema(32) })

function signed(handle: (param: unknown, signer: Hex) => unknown): RpcMethod<Hex | undefined> {
  return ([param], signer) => {
    if (!signer) throw new RpcError(RPC_CODES.request, 'X-Flashbots-Signature: this method needs that header')
    return handle(param, signer)
  }
}

export function createOrdersApi(
  settings: Pick<Settings, 'chain' | 'live_status' | 'share_orders'>,
  { accept, pool, simulations, requests, log }: ApiParts,
): Server {
  const methods: Record<string, RpcMethod<Hex | undefined>> = {
    eth_sendBundle: signed(async (param, signer) => ({ bundleHash: await accept({ kind: 'bundle', signer, param }) })),
    redoubt_sendPriorityUpdate: signed(async (param, signer) => ({
      bundleHash: await accept({ kind: 'update', signer, param }),
    })),
    eth_cancelBundle: signed(async (param, signer) => {
      readParam(cancellationSchema, param)
      await accept({ kind: 'bundle', signer, param })
    }),
    eth_callBundle: signed((param, signer) => simulateBundle(simulations, param, signer)),
    eth_sendRawTransaction: ([param]) => accept({ kind: 'transaction', param }),
    eth_chainId: () => toQuantity(settings.chain.id),
    redoubt_bundleStatus: signed((param, signer) => {
      const { bundleHash } = readParam(statusSchema, param)
      const asBundle = pool.statusOf(signer, bundleHash)
      const { arrival, ...found } =
        asBundle.status === 'unknown' ? pool.statusOf(`sender ${signer}`, bundleHash) : asBundle
      // Whether a probe holds in the block that is being built would tell its sender of other orders in time to use it.
      const isOpen = found.status === 'pending' || found.status === 'bid'
      const shown = isOpen && !settings.live_status ? { status: 'pending', uuid: found.uuid } : found
      return settings.share_orders ? { ...shown, arrival } : shown
    }),
  }
  const counted = Object.entries(methods).map(([method, handle]) => {
    const run: typeof handle = async (params, signer) => {
      let result = 'refused'
      try {
        const answer = await handle(params, signer)
        result = 'ok'
        return answer
      } finally {
        requests.inc({ method, result })
      }
    }
    return [method, run]
  })
  return rpcServer({
    methods: Object.fromEntries(counted),
    limits: LIMITS,
    identify({ headers }, body) {
      const header = headers['x-flashbots-signature']
      return header === undefined ? undefined : requestSigner(String(header), body)
    },
    // Only its kind, as the text could quote an order.
    onFailure: (error) => log.error('A request failed', { kind: fieldOf(error, 'code') ?? fieldOf(error, 'name') }),
  })
}
