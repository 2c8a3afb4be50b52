import { keccak_256 } from '@noble/hashes/sha3.js'
import { type Hex, parseHex, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { REGISTER_BYTES } from '../register.js'
import { IMAGE_PCRS, MODULE_LOG_PCR, readNitroRegisters } from './document.js'

/** With it, 220 bytes are hashed. A TDX workload ID hashes 304, so no input is both. */
const DOMAIN = Buffer.from('redoubt/workload-id/nitro/1\0')

/**
 * The workload ID of a Nitro enclave: its image (`pcr0` to `pcr2`) and its module log (`pcr16`, zero if absent).
 * Registers that differ between replicas, such as the IAM role in `pcr3` and the instance in `pcr4`, are left out.
 *
 * @example
 * nitroWorkloadId(readNitroRegisters(await readFile('document.cose')))
 */
export function nitroWorkloadId(registers: Readonly<Record<string, Uint8Array | string | undefined>>): Hex {
  const image = IMAGE_PCRS.map((index) => readPcr(index, registers[`pcr${index}`]))
  const log = readPcr(MODULE_LOG_PCR, registers[`pcr${MODULE_LOG_PCR}`] ?? Buffer.alloc(REGISTER_BYTES))
  return toHex(keccak_256(Buffer.concat([DOMAIN, ...image, log])))
}

/** The document is not verified. */
export function workloadIdOfDocument(document: Uint8Array): Hex {
  return nitroWorkloadId(readNitroRegisters(document))
}

function readPcr(index: number, value: Uint8Array | string | undefined): Uint8Array {
  const bytes = typeof value === 'string' ? parseHex(value) : value
  if (bytes instanceof Uint8Array && bytes.length === REGISTER_BYTES) return bytes
  const finding = value === undefined ? 'is missing' : `is not ${REGISTER_BYTES} bytes in hex`
  throw new CodedError(
    'MEASUREMENTS_INVALID',
    `The measurements cannot be used: pcr${index} ${finding}. Pass pcr0, pcr1, pcr2 and, for a module log, pcr16.`,
  )
}
