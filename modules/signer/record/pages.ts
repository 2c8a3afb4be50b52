// How one module's record lies in the store: full pages, and a head that holds the entries after the last of them.
// So the number of store keys does not depend on how many signatures share a write.

import type { Hex, StoreChange } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import type { RecordEntry } from '../bus/messages.js'
import { FORMAT } from '../stored.js'
import { KINDS } from './kinds.js'

export const PAGE_ENTRIES = 32
/** A lowered retention is caught up with over several writes, as a batch has a limit. */
const MAX_DELETES = 512

export const HEAD_PREFIX = 'record-head/'

const WITHOUT_SIGNING_ID: readonly string[] = ['proxy-delegation', 'legacy', 'bid']

export type Fact = {
  readonly time: number
  readonly kind: RecordEntry['kind']
  readonly key: Hex
  readonly objectRoot: Hex
  readonly commitment?: { readonly signingId: Hex; readonly nonce: bigint } | undefined
}

/** A BLS key fills its field and an address the start of it. Numbers are big-endian. */
const ROW = { time: 0, kind: 6, keyLength: 7, key: 8, objectRoot: 56, signingId: 88, nonce: 120, end: 128 } as const
const PAGE_BYTES = PAGE_ENTRIES * ROW.end

export type Head = { readonly firstPage: number; readonly next: number; readonly rows: Uint8Array }
export type Page = { readonly rows: Uint8Array }

export const EMPTY_HEAD: Head = { firstPage: 0, next: 0, rows: new Uint8Array() }

export const pageOf = (sequence: number): number => Math.floor(sequence / PAGE_ENTRIES)
export const pageKey = (owner: string, page: number): string => `record/${owner}/${page}`

function writeRow(rows: Buffer, at: number, { time, kind, key, objectRoot, commitment }: Fact): void {
  rows.writeUIntBE(time, at + ROW.time, ROW.kind - ROW.time)
  rows[at + ROW.kind] = KINDS.indexOf(kind)
  rows[at + ROW.keyLength] = rows.write(key.slice(2), at + ROW.key, 'hex')
  rows.write(objectRoot.slice(2), at + ROW.objectRoot, 'hex')
  if (!commitment) return
  rows.write(commitment.signingId.slice(2), at + ROW.signingId, 'hex')
  rows.writeBigUInt64BE(commitment.nonce, at + ROW.nonce)
}

export function readPage({ rows }: Page, page: number): RecordEntry[] {
  return Array.from({ length: rows.length / ROW.end }, (_, at) => {
    const row = Buffer.from(rows.subarray(at * ROW.end, (at + 1) * ROW.end))
    const kind = KINDS[row.readUInt8(ROW.kind)] as RecordEntry['kind']
    return {
      sequence: page * PAGE_ENTRIES + at,
      time: row.readUIntBE(ROW.time, ROW.kind - ROW.time),
      kind,
      key: toHex(row.subarray(ROW.key, ROW.key + row.readUInt8(ROW.keyLength))),
      objectRoot: toHex(row.subarray(ROW.objectRoot, ROW.signingId)),
      ...(!WITHOUT_SIGNING_ID.includes(kind) && {
        signingId: toHex(row.subarray(ROW.signingId, ROW.nonce)),
        nonce: row.readBigUInt64BE(ROW.nonce),
      }),
    }
  })
}

/** The changes that add `facts`, and drop the pages that hold none of the newest `keep` entries. */
export function append(
  owner: string,
  former: Head,
  facts: readonly Fact[],
  keep: number,
): { head: Head; changes: StoreChange[] } {
  let rows = Buffer.concat([former.rows], former.rows.length + facts.length * ROW.end)
  for (const [at, fact] of facts.entries()) writeRow(rows, former.rows.length + at * ROW.end, fact)
  const changes: StoreChange[] = []
  for (let page = pageOf(former.next); rows.length >= PAGE_BYTES; page++) {
    changes.push({ put: pageKey(owner, page), value: { format: FORMAT, rows: rows.subarray(0, PAGE_BYTES) } })
    rows = rows.subarray(PAGE_BYTES)
  }
  const next = former.next + facts.length
  const firstPage = Math.max(former.firstPage, Math.min(pageOf(next - keep), former.firstPage + MAX_DELETES))
  for (let page = former.firstPage; page < firstPage; page++) changes.push({ delete: pageKey(owner, page) })
  const head = { firstPage, next, rows }
  changes.push({ put: HEAD_PREFIX + owner, value: { format: FORMAT, ...head } })
  return { head, changes }
}
