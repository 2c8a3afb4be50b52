import { toHex } from 'redoubt/module'

const ERROR_SELECTOR = '0x08c379a0'
const TEXT_START = 4 + 32 + 32
const MAX_CHARACTERS = 256

/** The text of Solidity's `Error(string)`. */
export function revertReason(output: Uint8Array): string | undefined {
  if (output.length < TEXT_START || toHex(output.subarray(0, 4)) !== ERROR_SELECTOR) return undefined
  const length = Math.min(Buffer.from(output).readUInt32BE(TEXT_START - 4), MAX_CHARACTERS)
  return new TextDecoder().decode(output.subarray(TEXT_START, TEXT_START + length))
}
