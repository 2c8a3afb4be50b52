import { Malformed } from './malformed.js'

const WIDTHS = { u8: 1, u16: 2, u32: 4, u64: 8 } as const

/** An unsigned number, or that many bytes. */
type Field = keyof typeof WIDTHS | number
type Values<Fields> = { [Name in keyof Fields]: Fields[Name] extends number ? Buffer : number }
type Inputs<Fields> = { [Name in keyof Fields]?: Fields[Name] extends number ? Uint8Array | string : number }

export type Struct<Fields> = {
  readonly size: number
  offsetOf(name: keyof Fields): number
  read(bytes: Buffer, at?: number): Values<Fields>
  /** A field left out is zero, and bytes that fall short are padded with zeros. */
  write(values: Inputs<Fields>): Buffer
  /** Changes only the fields that are given. */
  update(bytes: Buffer, at: number, values: Inputs<Fields>): Buffer
}

/** A fixed structure of numbers and bytes. `what` names it in errors. */
export function struct<const Fields extends Record<string, Field>>(
  what: string,
  fields: Fields,
  order: 'LE' | 'BE' = 'LE',
): Struct<Fields> {
  let size = 0
  const table = Object.entries(fields).map(([name, kind]) => {
    const width = typeof kind === 'number' ? kind : WIDTHS[kind]
    size += width
    return { name, kind, width, offset: size - width }
  })
  const update: Struct<Fields>['update'] = (bytes, at, values) => {
    for (const { name, kind, width, offset } of table) {
      const value = values[name]
      if (value === undefined) continue
      if (typeof value !== 'number') bytes.subarray(at + offset, at + offset + width).set(Buffer.from(value))
      else if (kind === 'u64') bytes[`writeBigUInt64${order}`](BigInt(value), at + offset)
      else bytes[`writeUInt${order}`](value, at + offset, width)
    }
    return bytes
  }
  return {
    size,
    update,
    offsetOf: (wanted) => table.find(({ name }) => name === wanted)?.offset ?? 0,
    write: (values) => update(Buffer.alloc(size), 0, values),
    read(bytes, at = 0) {
      const own = slice(bytes, at, size, what)
      const entries = table.map(({ name, kind, width, offset }) => {
        if (typeof kind === 'number') return [name, own.subarray(offset, offset + width)]
        return [
          name,
          kind === 'u64' ? Number(own[`readBigUInt64${order}`](offset)) : own[`readUInt${order}`](offset, width),
        ]
      })
      return Object.fromEntries(entries)
    },
  }
}

/** As `subarray`, but never short. */
export function slice(bytes: Buffer, at: number, length: number, what: string): Buffer {
  if (at < 0 || length < 0 || at + length > bytes.length) throw new Malformed(`${what} lies outside the file`)
  return bytes.subarray(at, at + length)
}

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit
}

export function padded(bytes: Uint8Array, unit: number): Buffer {
  return Buffer.concat([bytes], roundUp(bytes.length, unit))
}

/** UEFI's form, in which the first three groups are little-endian. */
export function guid(text: string): Buffer {
  const groups = text.split('-').map((group) => Buffer.from(group, 'hex'))
  return Buffer.concat(groups.map((group, at) => (at < 3 ? group.reverse() : group)))
}
