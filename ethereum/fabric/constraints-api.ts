import type { OutgoingHttpHeaders } from 'node:http'
import type { Hex } from 'redoubt/module'
import { codeOf, reasonOf } from '../../base/coded-error.js'
import { describeReply, type HttpClient, urlUnder } from '../clients/http/http-client.js'
import type { UpstreamReply, UpstreamRequest } from '../clients/http/upstream.js'
import { stringifyWithBigInts } from '../consensus/encodings.js'
import type { Chain } from '../forks/chains.js'
import { delegationProblem } from './delegation.js'
import { FABRIC_LIMITS } from './limits.js'
import {
  type Constraints,
  type Delegation,
  type Dialect,
  type FabricSignature,
  parseFabricList,
  type Signed,
  signedDelegationSchema,
  signedMessageJson,
} from './messages.js'

/** The Constraints API's routes. Where the specification and the reference code differ, both are given. */
export const CONSTRAINTS_ROUTES = {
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

/** The `X-Receiver-*` headers with which a key asks for a slot's constraints, from the signer's `signReceiver`. */
export function receiverHeaders(receiver: FabricSignature & { readonly pubkey: Hex }): OutgoingHttpHeaders {
  return Object.fromEntries(
    Object.entries(RECEIVER_HEADERS).map(([field, header]) => [
      header,
      String(receiver[field as keyof typeof receiver]),
    ]),
  )
}

/**
 * A relay's Constraints API, as its clients see it. A call's error names the relay, and has its words and its `status` if
 * it answered. Deadlines are on the clock of `performance.now()`.
 *
 * @example
 * const relay = ConstraintsApi.at({ url: 'https://relay.example' }, new HttpClient(context.network))
 * const messages = await relay.constraints(1000, {}, performance.now() + 2000)
 */
export class ConstraintsApi {
  readonly id: string
  readonly #send: (exchange: UpstreamRequest) => Promise<UpstreamReply>
  readonly #dialect: Dialect

  constructor(id: string, send: (exchange: UpstreamRequest) => Promise<UpstreamReply>, dialect: Dialect = 'spec') {
    this.id = id
    this.#send = send
    this.#dialect = dialect
  }

  static at(
    { id, url, api }: { id?: string | undefined; url: string; api?: Dialect },
    client: HttpClient,
  ): ConstraintsApi {
    const send = (exchange: UpstreamRequest): Promise<UpstreamReply> => {
      const address = urlUnder(url, exchange.path)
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
    const path = `${CONSTRAINTS_ROUTES.delegations[this.#dialect]}/${slot}`
    const listed = await this.#ask({ method: 'GET', path, deadline, maxBytes: NOTICE_BYTES }, (body) =>
      parseFabricList(body, 'delegations'),
    )
    return listed
      .slice(0, DELEGATIONS_READ)
      .flatMap((each) => signedDelegationSchema.safeParse(each).data ?? [])
      .find((signed) => !delegationProblem(signed, chain, slot, proposer))
  }

  /** Unchecked, for `SlotConstraints`. */
  async constraints(slot: number, headers: OutgoingHttpHeaders, deadline: number): Promise<unknown[]> {
    const path = `${CONSTRAINTS_ROUTES.constraints}/${slot}`
    const maxBytes = FABRIC_LIMITS.bodyBytes
    return this.#ask({ method: 'GET', path, headers, deadline, maxBytes }, (body) =>
      parseFabricList(body, 'constraints'),
    )
  }

  async delegate(signed: Signed<Delegation>, deadline: number): Promise<void> {
    await this.#post(CONSTRAINTS_ROUTES.delegate[this.#dialect], signedMessageJson(signed, this.#dialect), deadline)
  }

  async constrain(signed: Signed<Constraints>, deadline: number): Promise<void> {
    const json = signedMessageJson(signed, this.#dialect)
    await this.#post(CONSTRAINTS_ROUTES.constrain[this.#dialect], this.#dialect === 'spec' ? [json] : json, deadline)
  }

  #post(path: string, json: unknown, deadline: number): Promise<void> {
    const headers = { 'content-type': 'application/json' }
    const body = Buffer.from(stringifyWithBigInts(json))
    return this.#ask({ method: 'POST', path, body, headers, deadline, maxBytes: NOTICE_BYTES }, () => {})
  }

  /** Gives what `read` makes of the body of a reply with status 200. */
  async #ask<Result>(exchange: UpstreamRequest, read: (body: Buffer) => Result): Promise<Result> {
    let status: number | undefined
    try {
      const reply = await this.#send({ ...exchange, headers: { accept: 'application/json', ...exchange.headers } })
      status = reply.status
      if (status !== 200) throw new Error(describeReply(reply))
      return read(reply.body)
    } catch (cause) {
      const error = new Error(`the relay ${this.id}: ${reasonOf(cause)}`, { cause })
      throw Object.assign(error, { status, code: codeOf(cause) })
    }
  }
}
