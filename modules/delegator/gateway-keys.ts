import type { JsonClient } from 'redoubt/ethereum'
import { attestedDialer, hexOf, readAs, Upstream } from 'redoubt/ethereum'
import type { Context, Hex } from 'redoubt/module'
import { parseJson } from 'redoubt/module'
import * as z from 'zod'
import type { Settings } from './settings.js'

const TIMEOUT_MS = 15_000
const REPLY_BYTES = 4096

const identitySchema = z.object({ delegate: hexOf(48), committer: hexOf(20), chain: z.object({ chain_id: z.int() }) })

export type GatewayKeys = { readonly delegate: Hex; readonly committer: Hex }

/** Gives the function that asks for them. A gateway at a URL is attested anew each time, as a delegation cannot be withdrawn. */
export function gatewayKeys(
  { settings, bus, network }: Context<Settings>,
  client: JsonClient,
): () => Promise<GatewayKeys> {
  const { module, url, attestation, delegate, committer } = settings.gateway
  if (delegate && committer) return async () => ({ delegate, committer })
  const address = url === undefined ? undefined : new URL(url)
  const upstream =
    address &&
    new Upstream(
      address,
      attestedDialer(
        address,
        { ...attestation, listener: attestation?.listener ?? 'gateway.api' },
        { network, client },
      ),
    )
  const ask = async (): Promise<unknown> => {
    if (!upstream) return bus.call(`${module}.identity`)
    const body = Buffer.from('{"jsonrpc":"2.0","id":1,"method":"redoubt_identity"}')
    const headers = { 'content-type': 'application/json', connection: 'close' }
    const reply = await upstream.send({
      method: 'POST',
      path: '/',
      headers,
      body,
      deadline: performance.now() + TIMEOUT_MS,
      maxBytes: REPLY_BYTES,
    })
    return Object(parseJson(reply.body, REPLY_BYTES)).result
  }
  return async () => {
    const { chain, ...keys } = await ask()
      .then((identity) => readAs(identitySchema, identity))
      .catch(({ code, message }: NodeJS.ErrnoException) =>
        Promise.reject(new Error(`the gateway is not accepted. ${code ? `${code}: ` : ''}${message}`)),
      )
    if (BigInt(chain.chain_id) !== settings.chain.id)
      throw new Error(`the gateway is on chain ${chain.chain_id}; expected ${settings.chain.id}`)
    return keys
  }
}
