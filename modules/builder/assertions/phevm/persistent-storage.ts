// An assertion's persistent storage. Each value is held plus one, so that zero can mean none.
import type { Hex } from 'redoubt/module'
import type { Key } from '../../evm/state.js'
import { LIMITS } from '../../limits.js'
import { persistentKey } from '../assertion-set.js'
import { checkCaller, type Metered, type PhFunctions, readSlot, word } from './session.js'

const keyOf = ({ firing: { adoption } }: Metered, name: string): Key =>
  persistentKey(adoption.adopter, adoption.id, name)
const read = (session: Metered, name: string): Promise<bigint> => readSlot(session, keyOf(session, name))

export const persistentFunctions: PhFunctions = {
  async 'store(bytes32,bytes32)'(session, name: Hex, value: Hex) {
    checkCaller(session)
    if ((await read(session, name)) === 0n) {
      const count = await read(session, 'count')
      if (count >= LIMITS.persistentValues)
        throw new RangeError(`it has the limit of ${LIMITS.persistentValues} values`)
      session.forked.set(keyOf(session, 'count'), count + 1n)
    }
    session.forked.set(keyOf(session, name), BigInt(value) + 1n)
  },
  'load(bytes32) bytes32': async (session, name: Hex) => word(((await read(session, name)) || 1n) - 1n),
  'exists(bytes32) bool': async (session, name: Hex) => (await read(session, name)) > 0n,
  'values_left() uint256': async (session) => LIMITS.persistentValues - (await read(session, 'count')),
}
