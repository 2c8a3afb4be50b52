// The crypto-agile log of the TCG PC Client Platform Firmware Profile, section 10, which TPM logs and the CCEL share.
// Only its digests are authenticated.
import { Cursor } from '../../base/binary.js'
import { asBuffer } from '../../base/bytes.js'
import { Malformed } from '../../base/malformed.js'
import { BANKS, type Bank } from './events.js'

export const MAX_BOOT_LOG_BYTES = 4 * 1024 * 1024

export const SIGNATURE = Buffer.from('Spec ID Event03\0')
const SIGNATURE_OFFSET = 32

/** An event of this type is not extended. */
export const NO_ACTION = 3

const TYPE_NAMES: Readonly<Record<number, string>> = {
  1: 'EV_POST_CODE',
  4: 'EV_SEPARATOR',
  5: 'EV_ACTION',
  6: 'EV_EVENT_TAG',
  8: 'EV_S_CRTM_VERSION',
  10: 'EV_PLATFORM_CONFIG_FLAGS',
  13: 'EV_IPL',
  2147483649: 'EV_EFI_VARIABLE_DRIVER_CONFIG',
  2147483650: 'EV_EFI_VARIABLE_BOOT',
  2147483651: 'EV_EFI_BOOT_SERVICES_APPLICATION',
  2147483652: 'EV_EFI_BOOT_SERVICES_DRIVER',
  2147483654: 'EV_EFI_GPT_EVENT',
  2147483655: 'EV_EFI_ACTION',
  2147483656: 'EV_EFI_PLATFORM_FIRMWARE_BLOB',
  2147483658: 'EV_EFI_PLATFORM_FIRMWARE_BLOB2',
  2147483659: 'EV_EFI_HANDOFF_TABLES2',
  2147483872: 'EV_EFI_VARIABLE_AUTHORITY',
}

const MAX_LABEL_BYTES = 160

export type TcgEvent = {
  readonly index: number
  readonly type: number
  /** By algorithm ID. */
  readonly digests: ReadonlyMap<number, Buffer>
  readonly data: Buffer
}

export type TcgLog = {
  /** The index in the first record. */
  readonly headerIndex: number
  readonly banks: readonly Bank[]
  /** Those after the first record. */
  readonly events: readonly TcgEvent[]
  /** Without padding. */
  readonly length: number
}

export function isTcgLog(bytes: Uint8Array): boolean {
  return SIGNATURE.equals(bytes.subarray(SIGNATURE_OFFSET, SIGNATURE_OFFSET + SIGNATURE.length))
}

export function parseTcgLog(input: Uint8Array): TcgLog {
  if (input.length > MAX_BOOT_LOG_BYTES) throw new Malformed(`it is over the limit of ${MAX_BOOT_LOG_BYTES} bytes`)
  if (!isTcgLog(input)) {
    throw new Malformed('it does not start with a "Spec ID Event03" record, as a CCEL or a TPM log does')
  }
  const bytes = asBuffer(input)
  const cursor = new Cursor(bytes)
  const sizes = readHeader(cursor)
  const events: TcgEvent[] = []
  while (!isPadding(bytes.subarray(cursor.offset, cursor.offset + 8))) {
    events.push({
      index: cursor.uint(4, 'an event'),
      type: cursor.uint(4, 'an event'),
      digests: readDigests(cursor, sizes),
      data: cursor.sized(4, "an event's data"),
    })
  }
  const banks = (Object.keys(BANKS) as Bank[]).filter((bank) => sizes.get(BANKS[bank].id) === BANKS[bank].size)
  return { headerIndex: bytes.readUInt32LE(), banks, events, length: cursor.offset }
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
  return sizes
}

function readDigests(cursor: Cursor, sizes: ReadonlyMap<number, number>): Map<number, Buffer> {
  const digests = new Map<number, Buffer>()
  for (let count = cursor.uint(4, 'an event'); count > 0; count--) {
    const algorithm = cursor.uint(2, 'a digest')
    const size = sizes.get(algorithm)
    if (size === undefined) throw new Malformed(`an event uses algorithm ${algorithm}, which the first record omits`)
    if (digests.has(algorithm)) throw new Malformed(`an event has two digests of algorithm ${algorithm}`)
    digests.set(algorithm, cursor.take(size, 'a digest'))
  }
  return digests
}

const bankName = (bank: Bank): string => bank.replace('sha', 'SHA-')

/** The events that were extended, each with its digest in `bank`. */
export function extendedIn({ banks, events }: TcgLog, bank: Bank): { index: number; digest: Buffer; label: string }[] {
  if (!banks.includes(bank)) throw new Malformed(`it does not list ${bankName(bank)}`)
  return events
    .filter(({ type }) => type !== NO_ACTION)
    .map(({ index, type, digests, data }) => {
      const digest = digests.get(BANKS[bank].id)
      if (!digest) throw new Malformed(`an event has no ${bankName(bank)} digest`)
      return { index, digest, label: labelOf(type, data) }
    })
}

/** The event's type, and the start of its data where that is text in ASCII or UTF-16. */
export function labelOf(type: number, data: Buffer): string {
  const name = TYPE_NAMES[type] ?? `type 0x${type.toString(16)}`
  const text = data.toString('latin1', 0, MAX_LABEL_BYTES).replaceAll('\0', '')
  return /^[ -~]{2,}$/.test(text) ? `${name} "${text}"` : name
}
