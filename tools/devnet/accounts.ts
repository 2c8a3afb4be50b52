import { hash } from 'node:crypto'
import type { Hex } from 'redoubt/module'
import { getAddress } from 'viem'
import { toHex } from '../../base/bytes.js'
import { addressOfPrivateKey } from '../../ethereum/execution/secp256k1.js'

export type DevAccount = { readonly address: Hex; readonly privateKey: Hex }

/** The same in every run, and so public. */
function named(name: string): DevAccount {
  const secret = hash('sha256', `redoubt/devnet/${name}`, 'buffer')
  return { address: getAddress(addressOfPrivateKey(secret)), privateKey: toHex(secret) }
}

/** Funded, and never used by the devnet itself. */
export const ACCOUNTS: readonly DevAccount[] = Array.from({ length: 10 }, (_, at) => named(`account/${at}`))

/** `owner` owns the contracts and operates the enclave, and `funder` pays for the enclave's registration. */
export const ROLES = {
  owner: named('owner'),
  funder: named('funder'),
  builder: named('builder'),
  proposer: named('proposer'),
} as const
