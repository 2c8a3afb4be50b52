// Which bundle stands for a UUID. Builders that have seen the same requests agree, in whatever order they saw them.
import { LRUCache } from 'lru-cache'
import { RPC_CODES, RpcError } from 'redoubt/module'
import type { Arrival } from '../contract.js'
import { LIMITS } from '../limits.js'

/** A request is remembered for as long as its bundle could wait, so that an old one cannot be sent again. */
export const REPLACEMENT_MS = 30 * 60_000
/** Builders forget at different times, so a cancellation stops only bundles from well within that. */
const CANCELLING_MICROS = (REPLACEMENT_MS / 3) * 1000

export type Replacement = { readonly uuid: string; readonly nonce: bigint | undefined }

/** One request for a UUID. Without an order's `id` it is a cancellation. */
export type Version = Replacement & {
  readonly id: string | undefined
  readonly arrival: Arrival
  /** By builder, the time of the last cancellation that its first builder knew of. */
  readonly after: Readonly<Record<string, number>>
}

const isLater = ({ arrival: a }: Version, { arrival: b }: Version): boolean =>
  a.time === b.time ? a.builder > b.builder : a.time > b.time

/** No clock decides between a cancellation and a bundle, since the machines' owners set the clocks. */
function beats(other: Version, bundle: Version): boolean {
  if (other.nonce !== undefined && bundle.nonce !== undefined)
    return other.nonce === bundle.nonce ? !other.id || isLater(bundle, other) : other.nonce > bundle.nonce
  if (other.id) return isLater(other, bundle)
  const { builder, time } = other.arrival
  return (bundle.after[builder] ?? 0) < time && bundle.arrival.time < time + CANCELLING_MICROS
}

/** Of one builder's requests of one kind, the last beats all that the others did. */
const kindOf = ({ arrival, id, nonce }: Version): string => `${arrival.builder}/${!id}/${nonce === undefined}`

export class Replacements {
  /** For the bundles in the pool. Unlike the rest, no flood can push one out. */
  readonly #held = new Map<string, readonly Version[]>()
  readonly #recent = new LRUCache<string, readonly Version[]>({
    maxSize: LIMITS.statuses,
    sizeCalculation: () => 1,
    ttl: REPLACEMENT_MS,
  })

  /** For a request that came here first, which beats all that are known. Throws if its nonce is stale. */
  next(owner: string, { uuid, nonce }: Replacement, id: string | undefined, { time, builder }: Arrival): Version {
    const known = this.#of(`${owner}/${uuid}`)
    const last = known.reduce((most, each) => ((each.nonce ?? -1n) > most ? (each.nonce as bigint) : most), -1n)
    if (nonce !== undefined && nonce <= last) {
      // A sender may give every builder the same request.
      const twin = known.find((each) => each.nonce === nonce && each.id === id && each.arrival.builder !== builder)
      if (twin && nonce === last) return twin
      throw new RpcError(RPC_CODES.params, `replacementNonce: must be above ${last}, the last for this UUID`)
    }
    const after: Record<string, number> = {}
    for (const { arrival } of known.filter((each) => !each.id))
      after[arrival.builder] = Math.max(arrival.time, after[arrival.builder] ?? 0)
    const arrival = { builder, time: Math.max(time, ...known.map((each) => each.arrival.time + 1)) }
    return { uuid, nonce, id, arrival, after }
  }

  /** The order that stands now, and the one that would after `version`. */
  weigh(
    owner: string,
    version: Version,
  ): { before: string | undefined; after: string | undefined; isCancelled: boolean } {
    const known = this.#of(`${owner}/${version.uuid}`)
    const all = merged(known, version)
    const isCancelled = !version.id || all.some((other) => !other.id && beats(other, version))
    return { before: standingIn(known), after: standingIn(all), isCancelled }
  }

  add(owner: string, version: Version, isPooled: (id: string) => boolean): void {
    const key = `${owner}/${version.uuid}`
    const all = merged(this.#of(key), version)
    this.#recent.set(key, all)
    if (isPooled(standingIn(all) ?? '')) this.#held.set(key, all)
  }

  /** Its bundle has left the pool. */
  release(owner: string, { uuid }: Replacement): void {
    this.#held.delete(`${owner}/${uuid}`)
  }

  #of(key: string): readonly Version[] {
    return this.#held.get(key) ?? this.#recent.get(key) ?? []
  }
}

function merged(known: readonly Version[], version: Version): readonly Version[] {
  const former = known.find((each) => kindOf(each) === kindOf(version))
  if (former && !isLater(version, former)) return known
  const oldest = version.arrival.time - REPLACEMENT_MS * 1000
  const standing = standingIn(known)
  const isKept = ({ id, arrival }: Version): boolean => arrival.time > oldest || (id !== undefined && id === standing)
  return [...known.filter((each) => each !== former && isKept(each)), version]
}

function standingIn(all: readonly Version[]): string | undefined {
  return all.find((each) => each.id && !all.some((other) => other !== each && beats(other, each)))?.id
}
