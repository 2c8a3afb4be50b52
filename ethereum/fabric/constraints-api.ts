// A relay's Constraints API, as its clients see it.

import type { OutgoingHttpHeaders } from 'node:http'
import type { Hex } from 'redoubt/module'
import { excerpt, type JsonClient, routeUnder } from '../clients/http/json-client.js'
import type { Exchange, Reply } from '../clients/http/upstream.js'
import type { Chain } from '../forks/chains.js'
import { FABRIC_LIMITS } from './limits.js'
import {
  bodyOf,
  type Constraints,
  type Delegation,
  type Dialect,
  listIn,
  parseMessages,
  type Seal,
  type Signed,
  signedDelegationSchema,
  signedJson,
} from './messages.js'
import { findDelegationProblem } from './slot-constraints.js'

export const ROUTES = {
  delegate: { spec: '/constraints/v0/builder/delegate', reference: '/delegation' },
  constrain: { spec: '/constraints/v0/builder/constraints', reference: '/constraints' },
  delegations: { spec: '/constraints/v0/relay/delegations', reference: '/delegations' },
  constraints: '/constraints/v0/relay/constraints',
  stream: '/constraints/v0/relay/constraints_stream',
  capabilities: '/constraints/v0/builder/capabilities',
  blocks: '/constraints/v0/relay/blocks_with_proofs',
  header: '/constraints/v0/builder/header_with_proofs',
} as const

export const RECEIVER_HEADERS = {
  pubkey: 'x-receiver-publickey',
  signature: 'x-receiver-signature',
  nonce: 'x-receiver-nonce',
  signingId: 'x-receiver-signingid',
} as const

const NOTICE_BYTES = 64 * 2 ** 10
/** A slot has one delegation, so a relay that lists many only wants them verified. */
const DELEGATIONS_READ = 2

export function receiverHeaders(receiver: Seal & { readonly pubkey: Hex }): OutgoingHttpHeaders {
  return Object.fromEntries(
    Object.entries(RECEIVER_HEADERS).map(([field, header]) => [
      header,
      String(receiver[field as keyof typeof receiver]),
    ]),
  )
}

/** Each call rejects with the relay's words, and its `status` if it answered. Deadlines are on the clock of `performance.now()`. */
export class ConstraintsApi {
  readonly id: string
  readonly #send: (exchange: Exchange) => Promise<Reply>
  readonly #dialect: Dialect

  constructor(id: string, send: (exchange: Exchange) => Promise<Reply>, dialect: Dialect = 'spec') {
    this.id = id
    this.#send = send
    this.#dialect = dialect
  }

  static at(
    { id, url, api }: { id?: string | undefined; url: string; api?: Dialect },
    client: JsonClient,
  ): ConstraintsApi {
    const send = (exchange: Exchange): Promise<Reply> => {
      const address = routeUnder(url, exchange.path)
      return client.upstream(address).send({ ...exchange, path: address.pathname + address.search })
    }
    return new ConstraintsApi(id ?? new URL(url).host, send, api)
  }

  /** The one that `proposer` signed for the slot. */
  async delegation(
    chain: Chain,
    slot: number,
    proposer: Hex,
    deadline: number,
  ): Promise<Signed<Delegation> | undefined> {
    const body = await this.#ask({
      method: 'GET',
      path: `${ROUTES.delegations[this.#dialect]}/${slot}`,
      deadline,
      maxBytes: NOTICE_BYTES,
    })
    return listIn(parseMessages(body), 'delegations')
      .slice(0, DELEGATIONS_READ)
      .flatMap((each) => signedDelegationSchema.safeParse(each).data ?? [])
      .find((signed) => !findDelegationProblem(signed, chain, slot, proposer))
  }

  /** Unchecked, for `SlotConstraints`. */
  async constraints(slot: number, headers: OutgoingHttpHeaders, deadline: number): Promise<unknown[]> {
    const body = await this.#ask({
      method: 'GET',
      path: `${ROUTES.constraints}/${slot}`,
      headers,
      deadline,
      maxBytes: FABRIC_LIMITS.bodyBytes,
    })
    return listIn(parseMessages(body), 'constraints')
  }

  async delegate(signed: Signed<Delegation>, deadline: number): Promise<void> {
    await this.#post(ROUTES.delegate[this.#dialect], signedJson(signed, this.#dialect), deadline)
  }

  async constrain(signed: Signed<Constraints>, deadline: number): Promise<void> {
    const json = signedJson(signed, this.#dialect)
    await this.#post(ROUTES.constrain[this.#dialect], this.#dialect === 'spec' ? [json] : json, deadline)
  }

  #post(path: string, json: unknown, deadline: number): Promise<unknown> {
    return this.#ask({
      method: 'POST',
      path,
      body: bodyOf(json),
      headers: { 'content-type': 'application/json' },
      deadline,
      maxBytes: NOTICE_BYTES,
    })
  }

  async #ask(exchange: Exchange): Promise<Buffer> {
    const reply = await this.#send({ ...exchange, headers: { accept: 'application/json', ...exchange.headers } })
    if (reply.status === 200) return reply.body
    throw Object.assign(new Error(excerpt(reply)), { status: reply.status })
  }
}
