// The relay's Constraints API, under the specification's routes and spellings and the reference code's.
import type { IncomingHttpHeaders } from 'node:http'
import { type Hex, HttpError, type HttpReply, type HttpRequest } from 'redoubt/module'
import * as z from 'zod'
import { looseHexSchema } from '../../base/hex-schema.js'
import { stringifyWithBigInts } from '../../ethereum/consensus/encodings.js'
import { CONSTRAINTS_ROUTES, RECEIVER_HEADERS } from '../../ethereum/fabric/constraints-api.js'
import { delegationProblem } from '../../ethereum/fabric/delegation.js'
import { INCLUSION_TYPES } from '../../ethereum/fabric/inclusion.js'
import {
  type Constraints,
  type Delegation,
  type Dialect,
  parseFabricJson,
  readAs,
  type Signed,
  signedConstraintsSchema,
  signedDelegationSchema,
  signedMessageJson,
} from '../../ethereum/fabric/messages.js'
import type { ConstraintDemands } from '../../ethereum/fabric/proofs.js'
import { fabricRoots, isSealedBy } from '../../ethereum/fabric/roots.js'
import { SlotConstraints } from '../../ethereum/fabric/slot-constraints.js'
import type { Chain } from '../../ethereum/forks/chains.js'
import type { Beacon } from './beacon.js'
import { EventStream } from './event-stream.js'
import { json, type Routes, refusing, slotIn } from './relay-routes.js'

const KEPT_SLOTS = 8192
const DIALECTS = ['spec', 'reference'] as const

const receiverSchema = z.object({
  pubkey: looseHexSchema(48),
  signature: looseHexSchema(96),
  nonce: z.coerce.bigint(),
  signingId: looseHexSchema(32),
})

/** `dialect` is the one that it was last written in. */
type Delegated = { readonly signed: Signed<Delegation>; readonly known: SlotConstraints; dialect: Dialect }
type Stream = {
  readonly slot: number
  readonly reader: Hex | undefined
  readonly events: EventStream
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

  demandsOf(slot: number): ConstraintDemands {
    return this.#slots.get(slot)?.known.demands ?? []
  }

  get routes(): Routes {
    const routes: Routes = {
      'GET /health': () => ({}),
      [`GET ${CONSTRAINTS_ROUTES.capabilities}`]: () =>
        json({ constraintTypes: INCLUSION_TYPES, constraint_types: INCLUSION_TYPES }),
      [`GET ${CONSTRAINTS_ROUTES.constraints}/:slot`]: (request) => this.#list(request),
      [`GET ${CONSTRAINTS_ROUTES.stream}/:slot`]: (request) => this.#stream(request),
    }
    for (const dialect of DIALECTS) {
      routes[`POST ${CONSTRAINTS_ROUTES.delegate[dialect]}`] = refusing(async ({ body }) => {
        this.#delegate(parseFabricJson(await body()), dialect)
        return {}
      }, 'The delegation is refused')
      routes[`POST ${CONSTRAINTS_ROUTES.constrain[dialect]}`] = refusing(async ({ body }) => {
        this.#constrain([parseFabricJson(await body())].flat(), dialect)
        return {}
      }, 'The constraints are refused')
      routes[`GET ${CONSTRAINTS_ROUTES.delegations[dialect]}/:slot`] = (request) => {
        const delegated = this.#slots.get(slotIn(request))
        return listOf('delegations', delegated ? [delegated.signed] : [], dialect)
      }
    }
    return routes
  }

  /** Both dialects have this route, so the reply is spelt as the slot was written, unless ?api= says. */
  #list(request: HttpRequest): HttpReply {
    const slot = slotIn(request)
    this.#admit(request.headers, slot)
    const delegated = this.#slots.get(slot)
    const asked = DIALECTS.find((each) => each === request.query.get('api'))
    return listOf('constraints', delegated?.known.messages ?? [], asked ?? delegated?.dialect ?? 'spec')
  }

  #stream(request: HttpRequest): HttpReply {
    const slot = slotIn(request)
    const reader = this.#admit(request.headers, slot)
    const stream: Stream = { slot, reader, sent: 0, events: new EventStream(() => this.#streams.delete(stream)) }
    this.#streams.add(stream)
    this.#push(stream)
    return stream.events.reply
  }

  /** Gives the reader. Throws unless it may read all of the slot's constraints. */
  #admit(headers: IncomingHttpHeaders, slot: number): Hex | undefined {
    const reader = this.#readerOf(headers, slot)
    const messages = this.#slots.get(slot)?.known.messages ?? []
    if (messages.every((signed) => this.#mayRead(signed, reader))) return reader
    const who = reader ?? 'A reader without the X-Receiver headers'
    throw new HttpError(reader ? 403 : 401, `${who} is not a receiver of the constraints of slot ${slot}.`)
  }

  #checkFuture(slot: number): void {
    if (slot < (this.#beacon.next?.slot ?? 0)) throw new Error(`slot ${slot} is past`)
  }

  #delegate(given: unknown, dialect: Dialect): void {
    const signed = readAs(signedDelegationSchema, given)
    const { slot } = signed.message
    this.#checkFuture(slot)
    const problem = delegationProblem(signed, this.#chain, slot, this.#beacon.pubkeyOf(slot))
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
    if (data && isSealedBy(data.pubkey, this.#chain, fabricRoots.receiver(slot), data)) return data.pubkey
    throw new HttpError(401, `The X-Receiver headers are not a key's signature for slot ${slot}.`)
  }

  #mayRead({ message: { receivers, slot } }: Signed<Constraints>, reader: Hex | undefined): boolean {
    return receivers.length === 0 || slot < (this.#beacon.next?.slot ?? 0) || receivers.some((each) => each === reader)
  }

  /** A reader who is no receiver has the stream ended, and learns why on asking again. */
  #push(stream: Stream): void {
    const fresh = this.#slots.get(stream.slot)?.known.messages.slice(stream.sent) ?? []
    stream.sent += fresh.length
    if (fresh.length === 0) return
    if (fresh.every((signed) => this.#mayRead(signed, stream.reader)))
      stream.events.send('constraints', stringifyWithBigInts(fresh.map((signed) => signedMessageJson(signed, 'spec'))))
    else stream.events.end()
  }
}

function listOf(key: string, messages: readonly Signed<Delegation | Constraints>[], dialect: Dialect): HttpReply {
  const list = messages.map((signed) => signedMessageJson(signed, dialect))
  return json(dialect === 'spec' ? list : { [key]: list })
}
