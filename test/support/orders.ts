// Transactions for the contracts that a test's genesis holds.
import {
  encodeFunctionData,
  hashMessage,
  keccak256,
  parseGwei,
  serializeSignature,
  serializeTransaction,
  toBlobs,
  toBytes,
  toHex,
} from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { kzgContext } from '../../ethereum/execution/kzg.js'
import { signDigest } from '../../ethereum/execution/secp256k1.js'
import { Forwarder, Token, Toolbox } from './solidity.js'

/** viem's account, but its messages and transactions are signed in native code, as tests sign thousands. */
export function accountOf(privateKey) {
  const signatureOf = (digest) => {
    const { signature, parity } = signDigest(toBytes(digest), toBytes(privateKey))
    return {
      r: toHex(signature.subarray(0, 32)),
      s: toHex(signature.subarray(32)),
      v: BigInt(27 + parity),
      yParity: parity,
    }
  }
  return {
    ...privateKeyToAccount(privateKey),
    signMessage: async ({ message }) => serializeSignature(signatureOf(hashMessage(message))),
    async signTransaction(transaction) {
      const signable = transaction.blobs ? { ...transaction, sidecars: false } : transaction
      return serializeTransaction(transaction, signatureOf(keccak256(serializeTransaction(signable))))
    },
  }
}

export const addressAt = (number) => toHex(number, { size: 20 })
export const [TOOLBOX, TOKEN, FORWARDER] = [0x7001, 0x7002, 0x7003].map(addressAt)

export const ALLOC = Object.fromEntries(
  [
    [TOOLBOX, Toolbox],
    [TOKEN, Token],
    [FORWARDER, Forwarder],
  ].map(([address, { deployedBytecode }]) => [address, { balance: '0x0', nonce: '0x1', code: deployedBytecode }]),
)

const calling =
  (to, abi) =>
  (functionName, ...args) => ({ to, data: encodeFunctionData({ abi, functionName, args }) })
export const toolbox = calling(TOOLBOX, Toolbox.abi)
export const token = calling(TOKEN, Token.abi)

/** The fields of a transaction with one blob. */
export function blobOf(text) {
  return { kzg: kzgContext(), blobs: toBlobs({ data: toHex(text) }), maxFeePerBlobGas: parseGwei('10') }
}

/** `tip` is in gwei. Without `to` or `data` it is a payment of nothing to the sender. */
export function signed(from, { tip = 1, ...fields }) {
  const fees = fields.gasPrice ? {} : { maxPriorityFeePerGas: parseGwei(String(tip)), maxFeePerGas: parseGwei('2000') }
  return from.signTransaction({ gas: 200_000n, ...fees, ...(!fields.data && { to: from.address }), ...fields })
}

export async function signatureHeader(signer, body) {
  return `${signer.address}:${await signer.signMessage({ message: keccak256(toHex(body)) })}`
}
