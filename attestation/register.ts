import { sha384 } from '../base/bytes.js'

export const REGISTER_BYTES = 48

export function extend(register: Buffer, digest: Buffer): Buffer {
  return sha384(register, digest)
}

/** What a register that starts at zero holds after these extensions. */
export function replay(digests: readonly Buffer[]): Buffer {
  return digests.reduce(extend, Buffer.alloc(REGISTER_BYTES))
}
