import { toBytes, toHex } from 'viem'
import { keccak } from '../../ethereum/execution/keccak.js'
import { addressOfPrivateKey, signDigest } from '../../ethereum/execution/secp256k1.js'
import { signTransaction } from '../../ethereum/execution/transactions.js'
import { CHAIN_ID } from '../support/assembler.js'
import { addressAt, token } from '../support/orders.js'

export const KINDS = {
  transfers: (to) => ({ to, value: 1n, data: new Uint8Array(), gasLimit: 21_000n }),
  'ERC-20 transfers': (recipient) => {
    const { to, data } = token('transfer', recipient, 1n)
    return { to, value: 0n, data: toBytes(data), gasLimit: 60_000n }
  },
}

/** Each from its own sender to its own recipient. */
export function makeTransactions(count: number, kind = KINDS.transfers, first = 0) {
  return Array.from({ length: count }, (_, index) => {
    const at = first + index
    const fields = { ...kind(addressAt(0x100000 + at)), nonce: 0n, maxFee: 10n ** 11n, maxTip: 10n ** 9n + BigInt(at) }
    const { raw, from } = signTransaction(fields, BigInt(CHAIN_ID), keccak(toBytes(at)))
    return { raw: toHex(raw), from }
  })
}

const searcher = keccak(Buffer.from('searcher'))

/** For undici, signed as a searcher's. */
export function signedRequest(method: string, param: object) {
  const body = Buffer.from(JSON.stringify({ jsonrpc: '2.0', id: 1, method, params: [param] }))
  const { signature, parity } = signDigest(
    keccak(Buffer.from(`\x19Ethereum Signed Message:\n66${toHex(keccak(body))}`)),
    searcher,
  )
  return {
    path: '/',
    method: 'POST',
    body,
    headers: { 'x-flashbots-signature': `${addressOfPrivateKey(searcher)}:${toHex(signature)}0${parity}` },
  }
}
