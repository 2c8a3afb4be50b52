// Multiproofs into a payload's list of transactions, as in the consensus specification's ssz/merkle-proofs.md.
import { hasher } from '@chainsafe/persistent-merkle-tree/hasher/as-sha256'
import { ssz } from '@lodestar/types'

/** The list's 20 levels, and the one that mixes in its length. */
export const DEPTH = 21
export const MAX_TRANSACTIONS = 2 ** (DEPTH - 1)

export type Leaf = readonly [index: number, root: Uint8Array]

export const leafOf = (transaction: Uint8Array): Uint8Array => ssz.bellatrix.Transaction.hashTreeRoot(transaction)

/** Hashes up to the root. `helper` is asked for each node that cannot be computed, by descending generalized index. */
function fold(
  leaves: readonly Leaf[],
  helper: (level: number, position: number) => Uint8Array,
): Uint8Array | undefined {
  let nodes = leaves.toSorted(([a], [b]) => b - a)
  for (let level = 0; level < DEPTH; level++) {
    const parents: Leaf[] = []
    for (let at = 0; at < nodes.length; at++) {
      const [position, node] = nodes[at] as Leaf
      const sibling = nodes[at + 1]?.[0] === (position ^ 1) ? (nodes[++at] as Leaf)[1] : helper(level, position ^ 1)
      parents.push([position >> 1, position & 1 ? hasher.digest64(sibling, node) : hasher.digest64(node, sibling)])
    }
    nodes = parents
  }
  return nodes[0]?.[1]
}

/** The helpers that prove the leaves at `indices`, which are distinct. */
export function makeMultiproof(leaves: readonly Uint8Array[], indices: readonly number[]): Uint8Array[] {
  const levels: { nodes: readonly Uint8Array[]; zero: Uint8Array }[] = [{ nodes: leaves, zero: new Uint8Array(32) }]
  const nodeAt = (level: number, position: number): Uint8Array =>
    (levels[level]?.nodes[position] ?? levels[level]?.zero) as Uint8Array
  for (let level = 0; level < DEPTH - 1; level++) {
    const { nodes, zero } = levels[level] as (typeof levels)[number]
    const parents = Array.from({ length: Math.ceil(nodes.length / 2) }, (_, at) =>
      hasher.digest64(nodeAt(level, 2 * at), nodeAt(level, 2 * at + 1)),
    )
    levels.push({ nodes: parents, zero: hasher.digest64(zero, zero) })
  }
  const length = Buffer.alloc(32)
  length.writeUInt32LE(leaves.length)
  const helpers: Uint8Array[] = []
  const proven = indices.map((index): Leaf => [index, nodeAt(0, index)])
  fold(proven, (level, position) => {
    const helper = level === DEPTH - 1 ? length : nodeAt(level, position)
    helpers.push(helper)
    return helper
  })
  return helpers
}

export function isMultiproof(root: Uint8Array, leaves: readonly Leaf[], helpers: readonly Uint8Array[]): boolean {
  // Two leaves at one place would go up side by side, and only one would meet the root.
  const places = new Set(leaves.map(([index]) => index))
  if (places.size !== leaves.length || leaves.some(([index]) => !(index >= 0 && index < MAX_TRANSACTIONS))) return false
  let used = 0
  const found = fold(leaves, () => helpers[used++] ?? root)
  return used === helpers.length && found !== undefined && Buffer.compare(found, root) === 0
}
