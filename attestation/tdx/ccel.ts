// The firmware's boot log (UEFI 2.10, 38.3), in the TCG's crypto-agile format. Only its digests are authenticated.
import { Cursor, sized, uintLE } from '../binary.js'
import { asBuffer } from '../bytes.js'
import { Malformed, parseAs } from '../malformed.js'
import { replay } from '../register.js'

export const MAX_CCEL_BYTES = 4 * 1024 * 1024

const SIGNATURE = Buffer.from('Spec ID Event03\0')
const SIGNATURE_OFFSET = 32
const NO_ACTION = 3
const EVENT_TAG = 6
const SHA384 = 0x000c

export type BootLog = {
  /** The digests extended into RTMR0 to RTMR3, in order. */
  readonly digests: readonly (readonly Buffer[])[]
  /** Without padding. */
  readonly length: number
}

export function isCcel(bytes: Uint8Array): boolean {
  return SIGNATURE.equals(bytes.subarray(SIGNATURE_OFFSET, SIGNATURE_OFFSET + SIGNATURE.length))
}

export function parseCcel(input: Uint8Array): BootLog {
  return parseAs('EVENT_LOG_MALFORMED', 'The boot log', () => {
    if (input.length > MAX_CCEL_BYTES) throw new Malformed(`it is over the limit of ${MAX_CCEL_BYTES} bytes`)
    if (!isCcel(input)) throw new Malformed('it does not start with a "Spec ID Event03" record, as a CCEL does')
    const bytes = asBuffer(input)
    const cursor = new Cursor(bytes)
    const digestSizes = readHeader(cursor)
    const digests: Buffer[][] = [[], [], [], []]
    while (!isPadding(bytes.subarray(cursor.offset, cursor.offset + 8))) {
      const index = cursor.uint(4, 'an event')
      const type = cursor.uint(4, 'an event')
      const digest = readDigest(cursor, digestSizes)
      cursor.sized(4, "an event's data")
      if (type === NO_ACTION) continue
      const register = digests[index - 1]
      if (!register) throw new Malformed(`an event has index ${index}, where 1 to 4 stand for RTMR0 to RTMR3`)
      if (!digest) throw new Malformed('an event has no SHA-384 digest')
      register.push(digest)
    }
    return { digests, length: cursor.offset }
  })
}

function isPadding(next: Buffer): boolean {
  return next.every((byte) => byte === 0xff) || next.every((byte) => byte === 0)
}

function readHeader(cursor: Cursor): Map<number, number> {
  cursor.take(SIGNATURE_OFFSET - 4, 'the first record')
  const header = new Cursor(cursor.sized(4, 'the first record'))
  header.take(24, 'the first record')
  const sizes = new Map<number, number>()
  for (let count = header.uint(4, 'the algorithms'); count > 0; count--) {
    sizes.set(header.uint(2, 'the algorithms'), header.uint(2, 'the algorithms'))
  }
  if (sizes.get(SHA384) !== 48) throw new Malformed('it does not list SHA-384')
  return sizes
}

function readDigest(cursor: Cursor, sizes: ReadonlyMap<number, number>): Buffer | undefined {
  let found: Buffer | undefined
  for (let count = cursor.uint(4, 'an event'); count > 0; count--) {
    const algorithm = cursor.uint(2, 'a digest')
    const size = sizes.get(algorithm)
    if (size === undefined) throw new Malformed(`an event uses algorithm ${algorithm}, which the first record omits`)
    const digest = cursor.take(size, 'a digest')
    if (algorithm !== SHA384) continue
    if (found) throw new Malformed('an event has two SHA-384 digests')
    found = digest
  }
  return found
}

/** RTMR0 to RTMR3 as the log leaves them. */
export function replayCcel({ digests }: BootLog): Buffer[] {
  return digests.map(replay)
}

/** The inverse of `parseCcel`, with no event data. */
export function writeCcel(digests: BootLog['digests']): Buffer {
  const platformClassAndVersion = Buffer.from('0000000000020002', 'hex')
  const algorithms = [uintLE(4, 1), uintLE(2, SHA384), uintLE(2, 48)]
  const header = sized(4, SIGNATURE, platformClassAndVersion, ...algorithms, uintLE(1, 0))
  const events = digests.flatMap((list, rtmr) =>
    list.flatMap((digest) => [
      uintLE(4, rtmr + 1),
      uintLE(4, EVENT_TAG),
      uintLE(4, 1),
      uintLE(2, SHA384),
      digest,
      sized(4),
    ]),
  )
  return Buffer.concat([uintLE(4, 1), uintLE(4, NO_ACTION), Buffer.alloc(20), header, ...events])
}
