// Fabric's Commitments API as JSON-RPC, on the listener `api`.
import type { Server } from 'node:http'
import { hexSchema, signedMessageJson } from 'redoubt/ethereum'
import { fieldOf, type RpcMethod, readParam, reasonOf, rpcServer, toHex } from 'redoubt/module'
import * as z from 'zod'
import { commit, headOf, openPage, pricesFor, readRequest, typesOf } from './committing.js'
import { type Gateway, openSlots } from './gateway.js'
import { LIMITS } from './limits.js'
import { commitmentJson, requestHash, requestSchema, wholeSchema } from './messages.js'
import { refusal } from './rules.js'

const GWEI = 10n ** 9n

/** The reference code's server also takes a parameter by its name. */
const named = <Value>(name: string, schema: z.ZodType<Value>): z.ZodType<Value> =>
  z.preprocess((given) => fieldOf(given, name) ?? given, schema)

function read<Value>(schema: z.ZodType<Value>, given: unknown): Value {
  try {
    return readParam(schema, given)
  } catch (error) {
    throw refusal('REQUEST_INVALID', reasonOf(error))
  }
}

/** The gateway charges nothing itself: this is what the transaction has to offer. */
function quote(gateway: Gateway, param: unknown): object {
  const request = read(named('request', requestSchema), param)
  const { claim } = readRequest(gateway, request)
  openPage(gateway, claim.slot)
  const { baseFee, blobFee, tip } = pricesFor(gateway, headOf(gateway), claim.slot)
  const terms = {
    request_hash: requestHash(request),
    price_gwei: Number(((baseFee + tip) * claim.gas + GWEI - 1n) / GWEI),
    max_fee_per_gas: String(baseFee + tip),
    max_priority_fee_per_gas: String(tip),
    max_fee_per_blob_gas: String(blobFee),
  }
  const payload = toHex(Buffer.from(JSON.stringify(terms)))
  return { commitment_type: request.type, payload, fee_payload: payload }
}

export function createApi(gateway: Gateway): Server {
  const { book, keys, metrics } = gateway
  const { settings, log } = gateway.context
  const offerings = [{ chain_id: Number(settings.chain.id), commitment_types: typesOf(settings) }]
  const methods: Record<string, RpcMethod<undefined>> = {
    async commitmentRequest([param]) {
      try {
        const commitment = await commit(gateway, read(named('request', requestSchema), param))
        metrics.requests.inc({ result: 'ok' })
        return commitmentJson(commitment)
      } catch (error) {
        metrics.requests.inc({ result: String(fieldOf(fieldOf(error, 'data'), 'code') ?? 'REQUEST_INVALID') })
        throw error
      }
    },
    async commitmentResult([param]) {
      const hash = read(named('request_hash', hexSchema(32)), param)
      const promised = await book.find(hash)
      await promised?.written
      if (!promised) throw refusal('COMMITMENT_UNKNOWN', `There is no commitment for the request ${hash}.`)
      return commitmentJson(promised.commitment)
    },
    slots: () => ({ slots: openSlots(gateway).map((slot) => ({ slot, offerings })) }),
    fee: ([param]) => quote(gateway, param),
    redoubt_identity: () => keys.identity,
    async redoubt_delegation([param]) {
      const delegation = await book.delegationOf(read(wholeSchema, param))
      return delegation && signedMessageJson(delegation, 'spec')
    },
  }
  return rpcServer({
    methods,
    limits: LIMITS,
    takesNamedParams: true,
    onFailure: (error) => log.error(`A request failed: ${reasonOf(error)}`),
  })
}
