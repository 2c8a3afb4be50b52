// Commit-Boost's routes for modules, its older route, and two of our own.

import { looseHexSchema } from 'redoubt/ethereum'
import { codeOf, type Hex, HttpError } from 'redoubt/module'
import * as z from 'zod'
import type { Principal } from '../signing/permissions.js'
import type { KeyChoice, Signer } from '../signing/signer.js'
import { recordAnswer } from './record-answer.js'
import type { Input } from './routes.js'

export const LEGACY_PATH = '/signer/v1/request_signature'

export type ClientRoute = {
  readonly method: 'GET' | 'POST'
  /** The metric's label. */
  readonly endpoint: string
  /** Commit-Boost had it before tokens named their route. */
  readonly isOlder?: true
  answer(signer: Signer, client: Principal, input: Input): unknown
}

const blsKey = looseHexSchema(48)
const address = looseHexSchema(20)
const root = looseHexSchema(32)
const nonce = z.uint64('must be a bare whole number from 0 to 2^64 - 1')

const generateRequest = z.object({ pubkey: blsKey, scheme: z.enum(['bls', 'ecdsa']) })
const evidenceRequest = z.object({ key: z.union([blsKey, address]), challenge: root.optional() })
const legacyRequest = z.discriminatedUnion('type', [
  z.object({ type: z.literal('consensus'), pubkey: blsKey, object_root: root }),
  z.object({ type: z.literal('proxy_bls'), proxy: blsKey, object_root: root }),
  z.object({ type: z.literal('proxy_ecdsa'), proxy: address, object_root: root }),
])

const idOf = (choice: KeyChoice): Hex => ('proxy' in choice ? choice.proxy : choice.pubkey)

/** Words an unknown key as Commit-Boost does. */
function withKey<Result>(choice: KeyChoice, work: Promise<Result>): Promise<Result> {
  return work.catch((error: unknown) => {
    if (codeOf(error) !== 'KEY_UNKNOWN') throw error
    throw new HttpError(404, `unknown ${'proxy' in choice ? 'proxy' : 'consensus'} signer: ${idOf(choice)}`)
  })
}

const message = { object_root: root, nonce }

function signingRoute(
  endpoint: string,
  schema: z.ZodType<KeyChoice & { object_root: Hex; nonce: bigint }>,
  keyField: 'pubkey' | 'address',
): ClientRoute {
  const answer: ClientRoute['answer'] = async (signer, client, { json }) => {
    const request = json(schema)
    const signed = await withKey(request, signer.sign(client, request, request.object_root, request.nonce))
    return {
      [keyField]: idOf(request),
      object_root: signed.objectRoot,
      module_signing_id: signed.signingId,
      nonce: signed.nonce,
      chain_id: `0x${signed.chainId.toString(16)}`,
      signature: signed.signature,
    }
  }
  return { method: 'POST', endpoint, answer }
}

const routes: Record<string, ClientRoute> = {
  '/signer/v1/get_pubkeys': {
    method: 'GET',
    endpoint: 'get_pubkeys',
    isOlder: true,
    answer: (signer, client) => ({
      keys: signer
        .keys(client)
        .map(({ consensus, proxyBls, proxyEcdsa }) => ({ consensus, proxy_bls: proxyBls, proxy_ecdsa: proxyEcdsa })),
    }),
  },
  '/signer/v1/generate_proxy_key': {
    method: 'POST',
    endpoint: 'generate_proxy_key',
    isOlder: true,
    answer(signer, client, { json }) {
      const request = json(generateRequest)
      return withKey(request, signer.generateProxy(client, request.pubkey, request.scheme))
    },
  },
  '/signer/v1/request_signature/bls': signingRoute(
    'request_signature_bls',
    z.object({ pubkey: blsKey, ...message }),
    'pubkey',
  ),
  '/signer/v1/request_signature/proxy-bls': signingRoute(
    'request_signature_proxy_bls',
    z.object({ proxy: blsKey, ...message }),
    'pubkey',
  ),
  '/signer/v1/request_signature/proxy-ecdsa': signingRoute(
    'request_signature_proxy_ecdsa',
    z.object({ proxy: address, ...message }),
    'address',
  ),
  [LEGACY_PATH]: {
    method: 'POST',
    endpoint: 'request_signature',
    isOlder: true,
    answer(signer, client, { json }) {
      const request = json(legacyRequest)
      return withKey(request, signer.signLegacy(client, request, request.object_root))
    },
  },
  '/signer/v1/record': {
    method: 'GET',
    endpoint: 'record',
    answer: (signer, client, { query }) => recordAnswer(query(), (range) => signer.readRecord(client, range)),
  },
  '/signer/v1/key_evidence': {
    method: 'POST',
    endpoint: 'key_evidence',
    answer(signer, client, { json }) {
      const { key, challenge } = json(evidenceRequest)
      return withKey({ pubkey: key }, signer.evidence(client, key, challenge))
    },
  },
}

export const CLIENT_ROUTES: ReadonlyMap<string, ClientRoute> = new Map(Object.entries(routes))
