// Rows in the store, from when a source may forget them until the sink has acknowledged them.
import { CodedError, type Store, type StoreChange, storedValues } from 'redoubt/module'
import type { Cursor } from './contract.js'
import { PIECE_ROWS } from './settings.js'
import { TABLE_NAMES, type Table } from './tables.js'

const PREFIX = { piece: 'piece/', cursor: 'cursor/' } as const
/** So that one batch of the store can delete them. */
const PIECES_A_BATCH = 1000
const PIECE_BYTES = 2 ** 19

const stored = storedValues('archive', 1)

export type Size = { rows: number; bytes: number }
type Piece = Size & { readonly key: string }
type StoredPiece = { readonly table: Table; readonly rows: number; readonly text: Uint8Array }

/** `text` is lines of JSON. */
export type Batch = { readonly text: Buffer; readonly rows: number; remove(): Promise<void> }

export class Spool {
  readonly size: Size = { rows: 0, bytes: 0 }
  readonly #store: Store
  readonly #limits: { readonly batch: Size; readonly bytes: number }
  readonly #pieces = new Map<Table, Piece[]>(TABLE_NAMES.map((table) => [table, []]))
  #sequence = 0

  constructor(store: Store, limits: { readonly batch: Size; readonly bytes: number }) {
    this.#store = store
    this.#limits = limits
  }

  async load(): Promise<void> {
    for await (const [sequence, piece] of stored.list<StoredPiece>(this.#store, PREFIX.piece)) {
      this.#note(PREFIX.piece + sequence, piece)
      this.#sequence = Number(sequence) + 1
    }
  }

  async cursorOf(source: string): Promise<Cursor | undefined> {
    return (await stored.read<{ cursor: Cursor }>(this.#store, PREFIX.cursor + source))?.cursor
  }

  /** The rows and the cursor are stored together or not at all. Throws `STORE_FULL`. */
  async add(source: string, cursor: Cursor, lines: ReadonlyMap<Table, readonly string[]>): Promise<void> {
    if (this.size.bytes >= this.#limits.bytes)
      throw new CodedError('STORE_FULL', `It holds its limit of ${this.#limits.bytes} bytes (spool_mib).`)
    const pieces = [...lines]
      .flatMap(([table, list]) => piecesOf(table, list))
      .map((piece) => [PREFIX.piece + String(this.#sequence++).padStart(16, '0'), piece] as const)
    const changes: StoreChange[] = pieces.map(([put, piece]) => ({ put, value: stored.wrap(piece) }))
    await this.#store.batch([...changes, { put: PREFIX.cursor + source, value: stored.wrap({ cursor }) }])
    for (const [key, piece] of pieces) this.#note(key, piece)
  }

  rowsOf(table: Table): number {
    return (this.#pieces.get(table) ?? []).reduce((sum, { rows }) => sum + rows, 0)
  }

  /** A table's oldest pieces, merged up to the limits of a batch. One caller at a time. */
  async next(table: Table): Promise<Batch | undefined> {
    const { batch } = this.#limits
    const queue = this.#pieces.get(table) ?? []
    const taken: Piece[] = []
    const size = { rows: 0, bytes: 0 }
    for (const piece of queue.slice(0, PIECES_A_BATCH)) {
      if (taken.length > 0 && (size.rows + piece.rows > batch.rows || size.bytes + piece.bytes > batch.bytes)) break
      taken.push(piece)
      size.rows += piece.rows
      size.bytes += piece.bytes
    }
    if (taken.length === 0) return undefined
    const pieces = await Promise.all(taken.map(({ key }) => stored.read<StoredPiece>(this.#store, key)))
    return {
      text: Buffer.concat(pieces.flatMap((piece) => piece?.text ?? [])),
      rows: size.rows,
      remove: async () => {
        await this.#store.batch(taken.map(({ key }) => ({ delete: key })))
        queue.splice(0, taken.length)
        this.size.rows -= size.rows
        this.size.bytes -= size.bytes
      },
    }
  }

  #note(key: string, { table, rows, text }: StoredPiece): void {
    this.#pieces.get(table)?.push({ key, rows, bytes: text.length })
    this.size.rows += rows
    this.size.bytes += text.length
  }
}

function piecesOf(table: Table, lines: readonly string[]): StoredPiece[] {
  const pieces: StoredPiece[] = []
  for (let from = 0, to = 0; from < lines.length; from = to) {
    for (let bytes = 0; to < lines.length && to - from < PIECE_ROWS && bytes < PIECE_BYTES; to++)
      bytes += Buffer.byteLength(lines[to] as string) + 1
    pieces.push({ table, rows: to - from, text: Buffer.from(`${lines.slice(from, to).join('\n')}\n`) })
  }
  return pieces
}
