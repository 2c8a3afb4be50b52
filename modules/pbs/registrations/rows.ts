// Registrations as rows of SSZ, to and from JSON. 50,000 take a while, so the work yields to bids as it goes.
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { ApiEncoding } from 'redoubt/ethereum'
import { CodedError } from 'redoubt/module'
import { LIMITS } from '../limits.js'

/** `SignedValidatorRegistrationV1`. Fields of 8 bytes are numbers, and the signature lies outside `message`. */
const FIELDS = [
  { name: 'fee_recipient', at: 0, size: 20 },
  { name: 'gas_limit', at: 20, size: 8 },
  { name: 'timestamp', at: 28, size: 8 },
  { name: 'pubkey', at: 36, size: 48 },
  { name: 'signature', at: 84, size: 96 },
] as const

export const ROW_BYTES = 180
/** The least that one takes as JSON. */
const LEAST_JSON_BYTES = 400
const ROWS_A_TURN = 128
const BYTE = { quote: 0x22, comma: 0x2c, open: 0x7b, close: 0x7d, backslash: 0x5c, start: 0x5b, end: 0x5d } as const

const invalid = (message: string): CodedError => new CodedError('REQUEST_INVALID', message)

export async function readRows(body: Buffer, encoding: ApiEncoding): Promise<Buffer> {
  const rows = encoding === 'ssz' ? body : await rowsFromJson(body)
  if (rows.length % ROW_BYTES !== 0) {
    throw invalid(`The body has ${rows.length} bytes; registrations in SSZ have ${ROW_BYTES} each.`)
  }
  if (rows.length > LIMITS.registrations * ROW_BYTES) {
    throw new CodedError(
      'REQUEST_TOO_LARGE',
      `There are more than the limit of ${LIMITS.registrations} registrations. Send them in parts.`,
    )
  }
  return rows
}

export async function rowsToJson(rows: Buffer): Promise<Buffer> {
  const parts: Buffer[] = []
  for (let first = 0; first < rows.length; first += ROWS_A_TURN * ROW_BYTES) {
    let text = ''
    for (let row = first; row < Math.min(rows.length, first + ROWS_A_TURN * ROW_BYTES); row += ROW_BYTES) {
      const members = FIELDS.map(({ name, at, size }) => {
        const value =
          size === 8 ? rows.readBigUInt64LE(row + at) : `0x${rows.toString('hex', row + at, row + at + size)}`
        return `"${name}":"${value}"`
      })
      text += `${row === 0 ? '' : ','}{"message":{${members.slice(0, -1).join()}},${members.at(-1)}}`
    }
    parts.push(Buffer.from(text, 'latin1'))
    await nextTurn()
  }
  return Buffer.concat([Buffer.from('['), ...parts, Buffer.from(']')])
}

async function rowsFromJson(body: Buffer): Promise<Buffer> {
  const rows = Buffer.alloc(Math.ceil(body.length / LEAST_JSON_BYTES) * ROW_BYTES)
  const notList = (at: number): CodedError => invalid(`The body is not a JSON list of registrations, at byte ${at}.`)
  let count = 0
  let at = skipSpace(body, 0)
  if (body[at] !== BYTE.start) throw notList(at)
  for (at = skipSpace(body, at + 1); body[at] !== BYTE.end; count++) {
    if (count > 0 && body[at] !== BYTE.comma) throw notList(at)
    if (count > 0) at = skipSpace(body, at + 1)
    const end = endOfObject(body, at)
    if (end === undefined) throw notList(at)
    writeRow(rows, count, body.toString('utf8', at, end))
    at = skipSpace(body, end)
    if (count % ROWS_A_TURN === ROWS_A_TURN - 1) await nextTurn()
  }
  if (skipSpace(body, at + 1) < body.length) throw notList(at + 1)
  return rows.subarray(0, count * ROW_BYTES)
}

function skipSpace(body: Buffer, from: number): number {
  let at = from
  while (body[at] === 0x20 || body[at] === 0x0a || body[at] === 0x0d || body[at] === 0x09) at++
  return at
}

/** Finds only the closing brace. JSON.parse checks what lies before it. */
function endOfObject(body: Buffer, from: number): number | undefined {
  if (body[from] !== BYTE.open) return undefined
  const last = Math.min(body.length, from + LIMITS.registrationBytes)
  for (let at = from, depth = 0, isText = false; at < last; at++) {
    const byte = body[at]
    if (byte === BYTE.quote) isText = !isText
    else if (byte === BYTE.backslash) at++
    else if (!isText && byte === BYTE.open) depth++
    else if (!isText && byte === BYTE.close && --depth === 0) return at + 1
  }
  return undefined
}

function writeRow(rows: Buffer, index: number, json: string): void {
  let fields: Record<string, unknown>
  try {
    const { message, signature } = JSON.parse(json)
    fields = { ...message, signature }
  } catch {
    throw invalid(`Registration ${index + 1} is not JSON.`)
  }
  // All are checked before any is written, as only whole registrations are sure to have room.
  const values = FIELDS.map(({ name, size }) => {
    const value = Number.isSafeInteger(fields[name]) ? String(fields[name]) : fields[name]
    if (typeof value === 'string' && (size === 8 ? isUint64(value) : isHex(value, size))) return value
    throw invalid(
      `The ${name} of registration ${index + 1} must be ${size === 8 ? 'a whole number of 64 bits' : `${size} bytes in hex`}.`,
    )
  })
  for (const [field, { at, size }] of FIELDS.entries()) {
    const value = values[field] as string
    if (size === 8) rows.writeBigUInt64LE(BigInt(value), index * ROW_BYTES + at)
    else rows.write(value.slice(2), index * ROW_BYTES + at, 'hex')
  }
}

const isUint64 = (text: string): boolean => /^\d{1,20}$/.test(text) && BigInt(text) < 2n ** 64n
const isHex = (text: string, size: number): boolean => text.length === 2 + 2 * size && /^0x[0-9a-fA-F]+$/.test(text)
