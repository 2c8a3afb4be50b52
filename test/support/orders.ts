// Transactions for the contracts that a test's genesis holds.
import { encodeFunctionData, keccak256, parseGwei, toBlobs, toHex } from 'viem'
import { kzgContext } from '../../ethereum/execution/kzg.js'
import { Forwarder, Token, Toolbox } from './solidity.js'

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
