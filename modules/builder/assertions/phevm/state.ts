// Reading the state at any moment of the transaction, and how it changed.

import { bytesToBigInt, keccak } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'
import { slotKey } from '../../evm/state.js'
import {
  callAt,
  checkCaller,
  FORK,
  type ForkId,
  type Metered,
  momentOf,
  onlyIn,
  type PhFunctions,
  readSlot,
  slotAt,
  word,
} from './session.js'

const SCAN_GAS = 3
const HASH_GAS = 36
/** How far past a mapping entry's first slot a write still counts as one to that entry. */
const FIELDS = 64n

const switchTo = (type: number) =>
  onlyIn('Legacy', (session, call: bigint = 0n) => {
    checkCaller(session)
    session.forked.active = momentOf(session, [type, call]).mark
  })

const loadAt = async (session: Metered, target: Hex, slot: Hex, fork: ForkId): Promise<Hex> =>
  word(await slotAt(session, target, BigInt(slot), momentOf(session, fork)))

const isUnwritten = ({ executed, firing }: Metered, slot: Hex): boolean =>
  !executed.writes.has(slotKey(firing.adoption.adopter, BigInt(slot)))

/** Solidity puts the entry of `key` at keccak256(key ‖ base), so its keys are among what the transaction hashed. */
function changedKeys({ executed, meter }: Metered, target: Hex, base: Hex): Hex[] {
  const { preimages } = executed.recording
  meter.charge(SCAN_GAS * preimages.length)
  const suffix = fromHex(base)
  const hashed = new Set(preimages.filter((each) => suffix.equals(each.subarray(-32))).map(toHex))
  meter.charge((HASH_GAS + Number(FIELDS)) * hashed.size)
  const isWritten = (preimage: Hex): boolean => {
    const first = bytesToBigInt(keccak(fromHex(preimage)))
    for (let field = 0n; field < FIELDS; field++) if (executed.writes.has(slotKey(target, first + field))) return true
    return false
  }
  return [...hashed].filter(isWritten).map((preimage) => preimage.slice(0, -64) as Hex)
}

export const stateFunctions: PhFunctions = {
  'forkPreTx()': switchTo(0),
  'forkPostTx()': switchTo(1),
  'forkPreCall(uint256)': switchTo(2),
  'forkPostCall(uint256)': switchTo(3),
  'load(address,bytes32) bytes32': onlyIn('Legacy', async (session, target: Hex, slot: Hex) =>
    word(await readSlot(session, slotKey(target, BigInt(slot)))),
  ),
  [`loadStateAt(bytes32,${FORK}) bytes32`]: onlyIn('Reshiram', (session, slot: Hex, fork: ForkId) =>
    loadAt(session, session.firing.adoption.adopter, slot, fork),
  ),
  [`loadStateAt(address,bytes32,${FORK}) bytes32`]: onlyIn('Reshiram', loadAt),
  [`staticcallAt(address,bytes,uint64,${FORK}) (bool,bytes)`]: onlyIn(
    'Reshiram',
    (session, to: Hex, data: Hex, gas: bigint, fork: ForkId) => callAt(session, to, data, gas, momentOf(session, fork)),
  ),
  'getStateChanges(address,bytes32) bytes32[]'({ executed, meter }, target: Hex, slot: Hex) {
    const values = executed.valuesOf(slotKey(target, BigInt(slot))) as bigint[]
    meter.charge(SCAN_GAS * values.length)
    const changes = values.filter((value, at) => value !== values[at - 1])
    return changes.length > 1 ? changes.map(word) : []
  },
  'forbidChangeForSlot(bytes32) bool': isUnwritten,
  'forbidChangeForSlots(bytes32[]) bool': (session, slots: Hex[]) => slots.every((slot) => isUnwritten(session, slot)),
  'changedMappingKeys(address,bytes32) bytes[]': changedKeys,
  async 'mappingValueDiff(address,bytes32,bytes,uint256) (bytes32,bytes32,bool)'(
    session,
    target: Hex,
    base: Hex,
    key: Hex,
    field: bigint,
  ) {
    const slot = BigInt.asUintN(256, bytesToBigInt(keccak(fromHex(key), fromHex(base))) + field)
    const before = await slotAt(session, target, slot, session.executed.before)
    const after = await slotAt(session, target, slot, session.executed.after)
    return [word(before), word(after), before !== after]
  },
}
