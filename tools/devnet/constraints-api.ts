// The relay's Constraints API, under the specification's routes and spellings and the reference code's.
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http'
import { buffer } from 'node:stream/consumers'
import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { looseHexOf } from '../../base/hex-schema.js'
import { writeJson } from '../../ethereum/consensus/encodings.js'
import { RECEIVER_HEADERS, ROUTES } from '../../ethereum/fabric/constraints-api.js'
import { findDelegationProblem } from '../../ethereum/fabric/delegation.js'
import { INCLUSION_TYPES } from '../../ethereum/fabric/inclusion.js'
import {
  type Constraints,
  type Delegation,
  type Dialect,
  parseMessages,
  readAs,
  type Signed,
  signedConstraintsSchema,
  signedDelegationSchema,
  signedJson,
} from '../../ethereum/fabric/messages.js'
import type { Demands } from '../../ethereum/fabric/proofs.js'
import { isSealedBy, receiverRoot } from '../../ethereum/fabric/roots.js'
import { SlotConstraints } from '../../ethereum/fabric/slot-constraints.js'
import type { Chain } from '../../ethereum/forks/chains.js'
import { type Answer, json, refusing } from './answers.js'
import type { Beacon } from './beacon.js'

const KEPT_SLOTS = 8192
const DIALECTS = ['spec', 'reference'] as const

const receiverSchema = z.object({
  pubkey: looseHexOf(48),
  signature: looseHexOf(96),
  nonce: z.coerce.bigint(),
  signingId: looseHexOf(32),
})

/** `dialect` is the one that it was last written in. */
type Delegated = { readonly signed: Signed<Delegation>; readonly known: SlotConstraints; dialect: Dialect }
type Stream = {
  readonly slot: number
  readonly reader: Hex | undefined
  readonly response: ServerResponse
  sent: number
}

export class ConstraintsRelay {
  readonly #beacon: Beacon
  readonly #chain: Chain
  readonly #slots = new Map<number, Delegated>()
  readonly #streams = new Set<Stream>()

  constructor(beacon: Beacon) {
    this.#beacon = beacon
    this.#chain = beacon.network as Chain
  }

  get delegatedSlots(): number {
    return this.#slots.size
  }

  demandsOf(slot: number): Demands {
    return this.#slots.get(slot)?.known.demands ?? []
  }

  /** Undefined for a route that is not one of these. `streaming` means that the response is taken care of. */
  async answer(
    request: IncomingMessage,
    response: ServerResponse,
    { pathname, searchParams }: URL,
  ): Promise<Answer | 'streaming' | undefined> {
    const [, route = pathname, digits] = /^(.*)\/(\d{1,15})$/.exec(pathname) ?? []
    const slot = Number(digits)
    const dialectOf = (routes: Readonly<Record<Dialect, string>>): Dialect | undefined =>
      DIALECTS.find((dialect) => routes[dialect] === route)
    if (request.method === 'POST') {
      const delegating = dialectOf(ROUTES.delegate)
      const constraining = dialectOf(ROUTES.constrain)
      const body = async (): Promise<unknown> => parseMessages(await buffer(request))
      if (delegating) await refusing('The delegation is refused', async () => this.#delegate(await body(), delegating))
      if (constraining)
        await refusing('The constraints are refused', async () => this.#constrain([await body()].flat(), constraining))
      return (delegating ?? constraining) && { status: 200 }
    }
    if (route === '/health') return { status: 200 }
    if (route === ROUTES.capabilities)
      return json({ constraintTypes: INCLUSION_TYPES, constraint_types: INCLUSION_TYPES })
    const listing = digits && dialectOf(ROUTES.delegations)
    const delegated = this.#slots.get(slot)
    if (listing) return listOf('delegations', delegated ? [delegated.signed] : [], listing)
    if (!digits || (route !== ROUTES.constraints && route !== ROUTES.stream)) return undefined

    const reader = this.#readerOf(request.headers, slot)
    const all = delegated?.known.messages ?? []
    const readable = all.filter((signed) => this.#mayRead(signed, reader))
    if (readable.length < all.length) {
      const [status, who] = reader ? [403, reader] : [401, 'A reader without the X-Receiver headers']
      return json({ code: status, message: `${who} is not a receiver of the constraints of slot ${slot}.` }, status)
    }
    // Both have this route, so the reply is spelt as the slot was written, unless ?api= says.
    if (route === ROUTES.constraints)
      return listOf(
        'constraints',
        readable,
        DIALECTS.find((each) => each === searchParams.get('api')) ?? delegated?.dialect ?? 'spec',
      )
    const stream = { slot, reader, response, sent: 0 }
    response
      .writeHead(200, { 'content-type': 'text/event-stream' })
      .once('close', () => this.#streams.delete(stream))
      .flushHeaders()
    this.#streams.add(stream)
    this.#push(stream)
    return 'streaming'
  }

  #checkFuture(slot: number): void {
    if (slot < (this.#beacon.next?.slot ?? 0)) throw new Error(`slot ${slot} is past`)
  }

  #delegate(given: unknown, dialect: Dialect): void {
    const signed = readAs(signedDelegationSchema, given)
    const { slot } = signed.message
    this.#checkFuture(slot)
    const problem = findDelegationProblem(signed, this.#chain, slot, this.#beacon.pubkeyOf(slot))
    if (problem) throw new Error(problem)
    if (this.#slots.has(slot)) throw new Error(`slot ${slot} is already delegated`)
    this.#slots.set(slot, { signed, known: new SlotConstraints(this.#chain, signed.message), dialect })
    for (const old of this.#slots.keys()) if (old < (this.#beacon.next?.slot ?? 0) - KEPT_SLOTS) this.#slots.delete(old)
  }

  #constrain(list: readonly unknown[], dialect: Dialect): void {
    for (const given of list) {
      const { slot } = readAs(signedConstraintsSchema, given).message
      this.#checkFuture(slot)
      const delegated = this.#slots.get(slot)
      if (!delegated) throw new Error(`slot ${slot} is not delegated`)
      if (delegated.known.add(given, true)) delegated.dialect = dialect
      for (const stream of this.#streams) this.#push(stream)
    }
  }

  /** Undefined without the headers. Throws if they do not hold. */
  #readerOf(headers: IncomingHttpHeaders, slot: number): Hex | undefined {
    const given = Object.entries(RECEIVER_HEADERS).map(([field, header]) => [field, headers[header]])
    if (given.every(([, value]) => value === undefined)) return undefined
    const { data } = receiverSchema.safeParse(Object.fromEntries(given))
    if (data && isSealedBy(data.pubkey, this.#chain, receiverRoot(slot), data)) return data.pubkey
    throw Object.assign(new Error(`The X-Receiver headers are not a key's signature for slot ${slot}.`), {
      status: 401,
    })
  }

  #mayRead({ message: { receivers, slot } }: Signed<Constraints>, reader: Hex | undefined): boolean {
    return receivers.length === 0 || slot < (this.#beacon.next?.slot ?? 0) || receivers.some((each) => each === reader)
  }

  /** A reader who is no receiver has the stream ended, and learns why on asking again. */
  #push(stream: Stream): void {
    const fresh = this.#slots.get(stream.slot)?.known.messages.slice(stream.sent) ?? []
    stream.sent += fresh.length
    if (fresh.length === 0 || stream.response.writableEnded) return
    if (!fresh.every((signed) => this.#mayRead(signed, stream.reader))) stream.response.end()
    else
      stream.response.write(
        `event: constraints\ndata: ${writeJson(fresh.map((signed) => signedJson(signed, 'spec')))}\n\n`,
      )
  }
}

function listOf(key: string, messages: readonly Signed<Delegation | Constraints>[], dialect: Dialect): Answer {
  const list = messages.map((signed) => signedJson(signed, dialect))
  return json(dialect === 'spec' ? list : { [key]: list })
}
