// Proofs that a block keeps a slot's constraints. Each is the SSZ of { tx_hash, index, merkle_hashes }, as in the
// specification's example. The first carries the hashes of one multiproof for all, and the others none.
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { keccak } from '../execution/keccak.js'
import { readInclusion, withoutSidecar } from './inclusion.js'
import type { Constraint, ConstraintProofs } from './messages.js'
import { DEPTH, isMultiproof, type Leaf, leafOf, makeMultiproof } from './multiproof.js'

const PROOF = { index: 32, offset: 40, hashes: 44 } as const

/** What one constraint asks of a block. */
export type Demand = {
  readonly type: number
  readonly hash: Hex
  readonly leaf: Uint8Array
  readonly index: number | undefined
}

/** What a slot's constraints ask of a block: a list for each signed message. The order binds within one list. */
export type ConstraintDemands = readonly (readonly Demand[])[]

export function demandOf(constraint: Constraint): Demand {
  const { signedTransaction, index } = readInclusion(constraint)
  const raw = withoutSidecar(signedTransaction)
  return { type: constraint.type, hash: toHex(keccak(raw)), leaf: leafOf(raw), index }
}

function writeProof(hash: Hex, index: number, hashes: readonly Uint8Array[]): Hex {
  const head = Buffer.concat([fromHex(hash)], PROOF.hashes)
  head.writeUInt32LE(index, PROOF.index)
  head.writeUInt32LE(PROOF.hashes, PROOF.offset)
  return toHex(Buffer.concat([head, ...hashes]))
}

function readProof(payload: Hex): { hash: Hex; index: number; hashes: Buffer[] } | undefined {
  const bytes = fromHex(payload)
  const count = (bytes.length - PROOF.hashes) / 32
  if (!Number.isInteger(count) || count < 0 || bytes.readUInt32LE(PROOF.offset) !== PROOF.hashes) return undefined
  const hashes = Array.from({ length: count }, (_, at) =>
    bytes.subarray(PROOF.hashes + 32 * at, PROOF.hashes + 32 * (at + 1)),
  )
  return {
    hash: payload.slice(0, 2 + 2 * PROOF.index) as Hex,
    index: Number(bytes.readBigUInt64LE(PROOF.index)),
    hashes,
  }
}

function findMisplaced(
  demands: ConstraintDemands,
  places: ReadonlyMap<Hex, number>,
  missing: string,
): string | undefined {
  for (const list of demands) {
    let last = -1
    for (const { hash, index } of list) {
      const place = places.get(hash)
      if (place === undefined) return `the transaction ${hash} ${missing}`
      if (place !== (index ?? place)) return `the transaction ${hash} is at index ${place}, and must be at ${index}`
      if (place < last) return `the transaction ${hash} comes before one that must precede it`
      last = place
    }
  }
  return undefined
}

/** Proves that a block of these transactions keeps a slot's constraints. Throws with the constraint that it does not keep. */
export function proveConstraints(transactions: readonly Uint8Array[], demands: ConstraintDemands): ConstraintProofs {
  const places = new Map(transactions.map((raw, at) => [toHex(keccak(raw)), at]))
  const problem = findMisplaced(demands, places, 'is not in the block')
  if (problem) throw new Error(problem)
  const all = demands.flat().map(({ type, hash }) => ({ type, hash, place: places.get(hash) as number }))
  const helpers = makeMultiproof(transactions.map(leafOf), [...new Set(all.map(({ place }) => place))])
  return {
    types: all.map(({ type }) => type),
    payloads: all.map(({ hash, place }, at) => writeProof(hash, place, at === 0 ? helpers : [])),
  }
}

/** Why the proofs do not show that a block with this root keeps every constraint, if they do not. */
export function constraintProofProblem(
  transactionsRoot: Uint8Array,
  demands: ConstraintDemands,
  given: ConstraintProofs | undefined,
): string | undefined {
  const wanted = demands.flat()
  if (wanted.length === 0) return undefined
  const { types = [], payloads = [] } = given ?? {}
  if (types.length !== wanted.length || payloads.length !== wanted.length)
    return `it has ${payloads.length} proofs for ${wanted.length} constraints`
  const wantedTypes = wanted.map(({ type }) => type)
  if (types.toSorted().join() !== wantedTypes.sort().join()) return "its proofs' types are not the constraints'"
  const proofs = payloads.flatMap((payload) => readProof(payload) ?? [])
  if (proofs.length < payloads.length) return 'a proof is not the SSZ of { tx_hash, index, merkle_hashes }'
  const places = new Map(proofs.map(({ hash, index }) => [hash, index]))
  const misplaced = findMisplaced(demands, places, 'has no proof')
  if (misplaced) return misplaced
  const leaves = new Map(wanted.map(({ hash, leaf }): [Hex, Leaf] => [hash, [places.get(hash) as number, leaf]]))
  const holds = proofs.every(({ hashes }) => hashes.length === DEPTH)
    ? [...leaves].every(([hash, leaf]) =>
        isMultiproof(transactionsRoot, [leaf], proofs.findLast((proof) => proof.hash === hash)?.hashes ?? []),
      )
    : isMultiproof(
        transactionsRoot,
        [...leaves.values()],
        proofs.flatMap(({ hashes }) => hashes),
      )
  return holds ? undefined : "its proofs do not lead to the header's transactions root"
}
