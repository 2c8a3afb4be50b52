// ethereumjs's rules for one fork, with fast cryptography and with its look-ups remembered.
import { hash } from 'node:crypto'
import { type Common, type CustomCrypto, createCustomCommon, Mainnet } from '@ethereumjs/common'
import type { ExecutionFork } from 'redoubt/ethereum'
import { bigIntToBytes, bytesToBigInt, keccak, recoverPublicKey, verifyKzgProof } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex } from 'redoubt/module'

const customCrypto: CustomCrypto = {
  sha256: (message) => hash('sha256', message, 'buffer'),
  ecrecover(digest, v, r, s, chainId) {
    const parity = v < 2n ? v : chainId === undefined ? v - 27n : v - 35n - 2n * chainId
    if (parity !== 0n && parity !== 1n) throw new Error('Invalid signature v value')
    return recoverPublicKey(digest, {
      signature: bigIntToBytes((bytesToBigInt(r) << 256n) | bytesToBigInt(s), 64),
      parity: Number(parity),
    })
  },
  // Only the point evaluation precompile uses it, as sidecars never reach ethereumjs.
  kzg: {
    verifyProof: (commitment: Hex, z: Hex, y: Hex, proof: Hex) =>
      verifyKzgProof(fromHex(commitment), fromHex(z), fromHex(y), fromHex(proof)),
  } as unknown as CustomCrypto['kzg'],
}

/** By fork, a 1 at the number of each EIP that it has. */
const activeEips = new Map<ExecutionFork, Uint8Array>()

function remembering<Key, Value>(compute: (key: Key) => Value): (key: Key) => Value {
  const known = new Map<Key, Value>()
  return (key) => {
    const value = known.get(key)
    return value ?? (known.set(key, compute(key)).get(key) as Value)
  }
}

/**
 * The EVM asks which EIPs are active several times an opcode, and every transaction and block copies the rules and
 * merges its parameters into them. These never change their fork, so each answer is worked out once.
 */
export function rulesFor(chainId: bigint, fork: ExecutionFork, onHash?: (data: Uint8Array) => void): Common {
  const keccak256 = (data: Uint8Array): Uint8Array => {
    onHash?.(data)
    return keccak(data)
  }
  const rules = createCustomCommon({ chainId: Number(chainId) }, Mainnet, {
    hardfork: fork,
    customCrypto: { ...customCrypto, keccak256 },
  })
  const merge = rules.updateParams.bind(rules)
  const active = activeEips.get(fork) ?? new Uint8Array(2 ** 14).map((_, eip) => Number(rules.isActivatedEIP(eip)))
  activeEips.set(fork, active)
  // Each EVM would listen for a change of fork, and so be kept for as long as the rules are.
  rules.events.on = () => rules.events
  return Object.assign(rules, {
    copy: () => rules,
    isActivatedEIP: (eip: number) => active[eip] === 1,
    gteHardfork: remembering(rules.gteHardfork.bind(rules)),
    consensusType: remembering(rules.consensusType.bind(rules)),
    updateParams: remembering((params: Parameters<typeof merge>[0]) => merge(params) ?? true),
  })
}
