import { keccak, recoverAddress } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { RPC_CODES, RpcError, toHex } from 'redoubt/module'

const PREFIX = Buffer.from('\x19Ethereum Signed Message:\n66')

/** Who signed a request, by its `X-Flashbots-Signature`: EIP-191 over the hex text of the body's hash. */
export function requestSigner(header: string, body: Uint8Array): Hex {
  const [, address, digits, v] =
    /^(0x[0-9a-f]{40}):0x([0-9a-f]{128})(0[01]|1[bc])$/.exec(header.trim().toLowerCase()) ?? []
  if (!digits) throw new RpcError(RPC_CODES.request, 'X-Flashbots-Signature: must be <address>:<signature of 65 bytes>')
  const digest = keccak(PREFIX, Buffer.from(toHex(keccak(body))))
  const signer = recoverAddress(digest, {
    signature: Buffer.from(digits, 'hex'),
    parity: Number.parseInt(v as string, 16) % 27,
  })
  if (signer && signer === address) return signer
  throw new RpcError(
    RPC_CODES.request,
    "X-Flashbots-Signature: is not that address's. Sign the 66 characters of the body's Keccak-256 in hex, as text",
  )
}
