// In WebAssembly, which is many times as fast as JavaScript.
import { createKeccak } from 'hash-wasm'

const hasher = await createKeccak(256)

export function keccak(...parts: Uint8Array[]): Uint8Array {
  hasher.init()
  for (const part of parts) hasher.update(part)
  return hasher.digest('binary')
}
