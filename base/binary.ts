import { Malformed } from './malformed.js'

/** Reads little-endian fields in order, and never past the end. `what` names the field in the error. */
export class Cursor {
  offset = 0
  readonly #bytes: Buffer

  constructor(bytes: Buffer) {
    this.#bytes = bytes
  }

  get remaining(): number {
    return this.#bytes.length - this.offset
  }

  take(size: number, what: string): Buffer {
    return this.#bytes.subarray(this.#advance(size, what), this.offset)
  }

  uint(size: 1 | 2 | 4, what: string): number {
    return this.#bytes.readUIntLE(this.#advance(size, what), size)
  }

  /** A length of `size` bytes, then that many bytes. */
  sized(size: 2 | 4, what: string): Buffer {
    return this.take(this.uint(size, what), what)
  }

  end(what: string): void {
    if (this.remaining > 0) throw new Malformed(`${this.remaining} stray bytes follow ${what}`)
  }

  #advance(size: number, what: string): number {
    if (size > this.remaining) {
      throw new Malformed(
        `it is truncated, cut short in ${what}, which needs ${size} bytes where ${this.remaining} are left`,
      )
    }
    this.offset += size
    return this.offset - size
  }
}

export function uintLE(size: 1 | 2 | 4, value: number): Buffer {
  const bytes = Buffer.alloc(size)
  bytes.writeUIntLE(value, 0, size)
  return bytes
}

/** The inverse of `Cursor.sized`. */
export function sized(size: 2 | 4, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts)
  return Buffer.concat([uintLE(size, body.length), body])
}

export type Layout<Name extends string> = {
  readonly size: number
  read(cursor: Cursor, what: string): Record<Name, Buffer>
  /** A field left out is zero. */
  write(fields: Partial<Record<Name, Uint8Array>>): Buffer
}

export type Fields<L> = L extends Layout<infer Name> ? Record<Name, Buffer> : never

/** A fixed structure: its fields in order, each with its size in bytes. */
export function layout<Name extends string>(sizes: Record<Name, number>): Layout<Name> {
  const table = Object.entries(sizes) as [Name, number][]
  return {
    size: table.reduce((total, [, size]) => total + size, 0),
    read(cursor, what) {
      const fields = {} as Record<Name, Buffer>
      for (const [name, size] of table) fields[name] = cursor.take(size, what)
      return fields
    },
    write(fields) {
      return Buffer.concat(
        table.map(([name, size]) => {
          const value = fields[name] ?? Buffer.alloc(size)
          if (value.length !== size) throw new RangeError(`${name} has ${value.length} bytes; it must have ${size}.`)
          return value
        }),
      )
    },
  }
}
