// A store file is a header and then a chain of sealed records. docs/store.md describes the layout.
import { createCipheriv, createDecipheriv, createHmac, hkdfSync, randomBytes, timingSafeEqual } from 'node:crypto'
import { CodedError } from '../../base/coded-error.js'

const MAGIC = Buffer.from('RDBTSTOR')
const FORMAT = 1
const HEADER = { format: 8, salt: 12, check: 44, end: 76 } as const
const RECORD = { lengthMac: 4, nonce: 16, ciphertext: 28 } as const
const ENTRY = { flags: 0, keyLength: 1, key: 3 } as const
const FLAG = { deletes: 1, commits: 2, marksCut: 4 } as const

export const HEADER_BYTES: number = HEADER.end
/** What must be read to learn a record's length. */
export const PREFIX_BYTES: number = RECORD.nonce
/** Every record ends in its tag, which is the link that the next one is bound to. The header's end is the first link. */
export const LINK_BYTES = 16

/** A put, or without a value a delete. */
export type Change = { readonly key: string; readonly value?: Uint8Array | undefined }
/** `commits` marks the last change of a batch. With `marksCut` it is no change, and its key is another file's link in hex. */
export type Entry = Change & { readonly commits: boolean; readonly marksCut?: boolean }

export function recordBytes({ key, value }: Change): number {
  return RECORD.ciphertext + ENTRY.key + Buffer.byteLength(key) + (value?.length ?? 0) + LINK_BYTES
}

export function linkOf(bytes: Buffer): Buffer {
  return Buffer.from(bytes.subarray(-LINK_BYTES))
}

/** The keys of one file. They depend on the module's name, so one module's file does not open as another's. */
export class FileCipher {
  readonly header: Buffer = Buffer.alloc(HEADER.end)
  readonly #recordKey: Buffer
  readonly #lengthKey: Buffer

  constructor(storeKey: Uint8Array, module: string, salt: Buffer = randomBytes(HEADER.check - HEADER.salt)) {
    const keys = Buffer.from(hkdfSync('sha256', storeKey, salt, `redoubt/store/${FORMAT}/${module}`, 96))
    this.#recordKey = keys.subarray(0, 32)
    this.#lengthKey = keys.subarray(32, 64)
    this.header.set(MAGIC)
    this.header.writeUInt32BE(FORMAT, HEADER.format)
    this.header.set(salt, HEADER.salt)
    this.header.set(keys.subarray(64), HEADER.check)
  }

  static fromHeader(header: Buffer, storeKey: Uint8Array, module: string, file: string): FileCipher {
    if (header.length < HEADER.end || !header.subarray(0, MAGIC.length).equals(MAGIC)) {
      throw new CodedError('STORE_ALTERED', `${file} does not start as a store does. Restore it from a backup.`)
    }
    const format = header.readUInt32BE(HEADER.format)
    if (format !== FORMAT) {
      throw new CodedError(
        'STORE_FORMAT',
        `${file} has format ${format}; this release reads ${FORMAT}. Use a newer one.`,
      )
    }
    const cipher = new FileCipher(storeKey, module, header.subarray(HEADER.salt, HEADER.check))
    if (timingSafeEqual(cipher.header, header)) return cipher
    throw new CodedError(
      'STORE_KEY_WRONG',
      `${file} was written under another key or by another module, or its header was altered.`,
    )
  }

  seal(link: Buffer, { key, value, commits, marksCut }: Entry): Buffer {
    const record = Buffer.alloc(recordBytes({ key, value }))
    const head = Buffer.alloc(ENTRY.key + Buffer.byteLength(key))
    head[ENTRY.flags] = (value ? 0 : FLAG.deletes) | (commits ? FLAG.commits : 0) | (marksCut ? FLAG.marksCut : 0)
    head.writeUInt16BE(head.write(key, ENTRY.key), ENTRY.keyLength)
    const nonce = randomBytes(RECORD.ciphertext - RECORD.nonce)
    const cipher = createCipheriv('aes-256-gcm', this.#recordKey, nonce).setAAD(link)
    record.writeUInt32BE(record.length)
    record.set(this.#lengthMac(link, record), RECORD.lengthMac)
    record.set(nonce, RECORD.nonce)
    record.set(cipher.update(head), RECORD.ciphertext)
    if (value) record.set(cipher.update(value), RECORD.ciphertext + head.length)
    cipher.final()
    record.set(cipher.getAuthTag(), record.length - LINK_BYTES)
    return record
  }

  /**
   * A record's whole length, or undefined if it was altered. The length has a check of its own, or one changed bit
   * would look like a write that a crash cut short, and all that follows would be dropped.
   */
  lengthOf(link: Buffer, prefix: Buffer): number | undefined {
    const isSound = timingSafeEqual(this.#lengthMac(link, prefix), prefix.subarray(RECORD.lengthMac, RECORD.nonce))
    return isSound ? prefix.readUInt32BE() : undefined
  }

  /** Undefined if the record was altered or moved. */
  open(link: Buffer, record: Buffer): Entry | undefined {
    let plain: Buffer
    try {
      const nonce = record.subarray(RECORD.nonce, RECORD.ciphertext)
      const decipher = createDecipheriv('aes-256-gcm', this.#recordKey, nonce, { authTagLength: LINK_BYTES })
      decipher.setAAD(link).setAuthTag(record.subarray(-LINK_BYTES))
      plain = decipher.update(record.subarray(RECORD.ciphertext, -LINK_BYTES))
      decipher.final()
    } catch {
      return undefined
    }
    const flags = plain.readUInt8(ENTRY.flags)
    const keyEnd = ENTRY.key + plain.readUInt16BE(ENTRY.keyLength)
    return {
      key: plain.toString('utf8', ENTRY.key, keyEnd),
      value: flags & FLAG.deletes ? undefined : plain.subarray(keyEnd),
      commits: (flags & FLAG.commits) !== 0,
      marksCut: (flags & FLAG.marksCut) !== 0,
    }
  }

  #lengthMac(link: Buffer, record: Buffer): Buffer {
    const mac = createHmac('sha256', this.#lengthKey).update(link).update(record.subarray(0, RECORD.lengthMac)).digest()
    return mac.subarray(0, RECORD.nonce - RECORD.lengthMac)
  }
}
