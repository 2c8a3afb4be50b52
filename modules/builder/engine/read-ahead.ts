import { ADDRESS_LENGTH, type Key, type Parent, slotKey } from '../evm/state.js'

const AHEAD_SLOTS = 32n
/** Solidity keeps a long value at slots from a hash on. Those below this are a contract's own few variables. */
const HASHED_SLOTS = 2n ** 64n

/**
 * For code that reads a long value a slot at a time, as the policy reads a registered quote: 160 round trips to the
 * node become 7. Only the builder's own calls get it, as an order could use it to multiply its load on the node.
 */
export function withReadAhead(parent: Parent): Parent {
  const readAhead = (address: Key, slot: bigint): void => {
    const isInRun =
      slot > HASHED_SLOTS && [1n, 2n].every((back) => parent.peek(slotKey(address, slot - back)) !== undefined)
    if (!isInRun) return
    for (let ahead = 1n; ahead < AHEAD_SLOTS; ahead++)
      parent.load(slotKey(address, BigInt.asUintN(256, slot + ahead))).catch(() => {})
  }
  return {
    peek: (key) => parent.peek(key),
    load(key) {
      if (key.length > ADDRESS_LENGTH)
        readAhead(key.slice(0, ADDRESS_LENGTH) as Key, BigInt(`0x${key.slice(ADDRESS_LENGTH)}`))
      return parent.load(key)
    },
  }
}
