// Rewrites a store's file on a volume that has no room for a copy. What counts at the file's end goes to a successor file,
// that end is cut off, and so on to the start. After every step the two files, read in turn, are the whole store.
import { type Entry, HEADER_BYTES, recordBytes } from './format.js'
import type { KeyIndex } from './key-index.js'
import type { Position, RecordFile } from './record-file.js'
import { isNoRoom } from './volume.js'

/** One step carries this much, unless a single batch has more. */
export const DRAIN_STEP = { batches: 1024, bytes: 256 * 2 ** 10 } as const

/** The keys of one batch that must be carried: live ones, and deleted ones that an earlier record would bring back. */
type Part = { readonly start: Position; readonly keys: readonly string[]; readonly bytes: number }

/** The successor's note that it holds all that counts after this point of the file. It ties the two together. */
export const cutMark = ({ link }: Position): Entry => ({ key: link.toString('hex'), commits: true, marksCut: true })

/** `deadTail` is where the file can be cut with nothing carried, as only later keys and their deletes follow. */
export async function planDrain(file: RecordFile, index: KeyIndex): Promise<{ parts: Part[]; deadTail?: Position }> {
  const parts: Part[] = []
  /** By deleted key, the offset of the first batch that put it. */
  const firstPuts = new Map<string, number>()
  let deadTail: Position | undefined
  const end = await file.replay(({ changes, start }) => {
    // A batch whose write failed may still lie beyond the end.
    if (start.offset >= file.end.offset) return
    const keys: string[] = []
    let bytes = 0
    deadTail ??= start
    for (const [key, place] of changes) {
      const live = index.get(key)
      if (!live && place && !firstPuts.has(key)) firstPuts.set(key, start.offset)
      const counts = live ? live.file === file && live.offset === place?.offset : !place && firstPuts.has(key)
      if (!counts) continue
      keys.push(key)
      bytes += live?.length ?? recordBytes({ key })
      if (deadTail && (live || (firstPuts.get(key) ?? HEADER_BYTES) < deadTail.offset)) deadTail = undefined
    }
    if (keys.length > 0) parts.push({ start, keys, bytes })
  })
  if (end.offset < file.end.offset) throw file.altered(end.offset)
  return { parts, ...(deadTail && { deadTail }) }
}

export async function drain(file: RecordFile, successor: RecordFile, index: KeyIndex, parts: Part[]): Promise<void> {
  let stepBytes: number = DRAIN_STEP.bytes
  while (parts.length > 0) {
    const step = lastParts(parts, stepBytes)
    const { start } = step[0] as Part
    const entries: Entry[] = []
    for (const key of step.flatMap(({ keys }) => keys)) {
      const place = index.get(key)
      entries.push({ key, value: place && (await file.read(place)), commits: true })
    }
    try {
      index.apply(await successor.append([...entries, cutMark(start)]))
    } catch (error) {
      if (!isNoRoom(error) || step.length === 1) throw error
      stepBytes /= 4
      continue
    }
    await file.cutAt(start)
    parts.length -= step.length
    stepBytes = Math.min(2 * stepBytes, DRAIN_STEP.bytes)
  }
}

/** As many as fit in `bytes`, and at least one. */
function lastParts(parts: readonly Part[], bytes: number): Part[] {
  const last = parts.slice(-DRAIN_STEP.batches)
  let total = 0
  const tooMany = last.findLastIndex((part) => {
    total += part.bytes
    return total > bytes
  })
  return last.slice(Math.min(tooMany + 1, last.length - 1))
}
