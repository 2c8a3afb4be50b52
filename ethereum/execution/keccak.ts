// In WebAssembly, which is many times as fast as JavaScript.
import { createKeccak } from 'hash-wasm'

const hasher = await createKeccak(256)

/** Keccak-256 of the parts, end to end. */
export function keccak(...parts: Uint8Array[]): Uint8Array {
  hasher.init()
  for (const part of parts) hasher.update(part)
  return hasher.digest('binary')
}
