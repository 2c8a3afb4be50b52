import { attestedDialer, type HttpClient, HttpUpstream, JsonRpcClient, type JsonRpcTransport } from 'redoubt/ethereum'
import { type GatewayIdentity, gatewayContract } from 'redoubt/gateway'
import { type Context, clientOf, codeOf, fieldOf, type Hex, messageOf, parseJson } from 'redoubt/module'
import type { Settings } from './settings.js'

const TIMEOUT_MS = 15_000
const REPLY_BYTES = 4096

export type GatewayKeys = { readonly delegate: Hex; readonly committer: Hex }

/** Each call has a connection of its own, and so attests the gateway anew. */
function attestedGateway({ settings, network }: Context<Settings>, url: URL, client: HttpClient): JsonRpcClient {
  const { attestation } = settings.gateway
  const checks = { ...attestation, listener: attestation?.listener ?? 'gateway.api' }
  const upstream = new HttpUpstream(url, attestedDialer(url, checks, { network, client }))
  const transport: JsonRpcTransport = async (message, timeoutMs) => {
    const { body } = await upstream.send({
      method: 'POST',
      path: '/',
      headers: { 'content-type': 'application/json', connection: 'close' },
      body: Buffer.from(JSON.stringify(message)),
      deadline: performance.now() + timeoutMs,
      maxBytes: REPLY_BYTES,
    })
    return parseJson(body, REPLY_BYTES)
  }
  return new JsonRpcClient(transport, { name: 'The gateway', timeoutMs: TIMEOUT_MS })
}

/** Gives the function that asks for them. They are asked for each time, as a delegation cannot be withdrawn. */
export function gatewayKeys(context: Context<Settings>, client: HttpClient): () => Promise<GatewayKeys> {
  const { settings, bus } = context
  const { module, url, delegate, committer } = settings.gateway
  if (delegate && committer) return async () => ({ delegate, committer })
  const remote = url === undefined ? undefined : attestedGateway(context, new URL(url), client)
  const ask = (): Promise<GatewayIdentity> =>
    remote
      ? remote.read(gatewayContract.identity.reply, 'redoubt_identity')
      : clientOf(gatewayContract, bus, String(module)).identity()
  return async () => {
    const { chain, ...keys } = await ask().catch((error: unknown) => {
      // A failed attestation's own code says more than that the gateway was not reached.
      const cause = codeOf(error) === 'NODE_UNAVAILABLE' ? fieldOf(error, 'cause') : error
      const code = codeOf(cause)
      throw new Error(`the gateway is not accepted. ${code ? `${code}: ` : ''}${messageOf(cause)}`)
    })
    if (BigInt(chain.chain_id) !== settings.chain.id)
      throw new Error(`the gateway is on chain ${chain.chain_id}; expected ${settings.chain.id}`)
    return keys
  }
}
