import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { type Serial, type Store, type StoreChange, serial } from 'redoubt/module'
import type { RecordEntry, RecordRange, RecordReply } from '../bus/messages.js'
import { LIMITS } from '../limits.js'
import { digestOf, explainFull, listStored, readStored } from '../stored.js'
import {
  append,
  EMPTY_HEAD,
  type Fact,
  HEAD_PREFIX,
  type Head,
  PAGE_ENTRIES,
  type Page,
  pageKey,
  pageOf,
  readPage,
} from './pages.js'

/** With their pages and what goes with them, this many fit in one batch of the store. */
const GROUP_FACTS = 256

/**
 * A write costs as much as a signature or two. After a group this large the signatures are queueing anyway, so the
 * next write waits for more to share it.
 */
const CROWD = { facts: 8, pauseMs: 10 } as const

type Put = Extract<StoreChange, { put: string }>
/** Facts that share one write. Of two puts under one key, the later stands. */
type Group = { readonly facts: Fact[]; readonly puts: Map<string, Put>; readonly written: Promise<void> }
type Book = { head: Head; open?: Group | undefined; readonly inTurn: Serial; isCrowded?: boolean }

/** What each module has had signed. Each has a record of its own, so none can push out another's entries. */
export class SigningRecord {
  /** The entries to keep for each module. */
  retention = Number.POSITIVE_INFINITY
  readonly #store: Store
  readonly #books = new Map<string, Book>()
  readonly #owners = new Map<string, string>()

  constructor(store: Store) {
    this.#store = store
  }

  async load(): Promise<void> {
    for await (const [owner, { firstPage, next, rows }] of listStored<Head>(this.#store, HEAD_PREFIX)) {
      this.#books.set(owner, { head: { firstPage, next, rows }, inTurn: serial() })
    }
  }

  /** Resolves once the fact is on the disk, and `put` with it. Facts that come during a write share the next one. */
  write(module: string, fact: Fact, put?: Put): Promise<void> {
    const owner = this.#owners.get(module) ?? digestOf(module)
    const book = this.#books.get(owner) ?? { head: EMPTY_HEAD, inTurn: serial() }
    this.#owners.set(module, owner)
    this.#books.set(owner, book)
    const group = book.open && book.open.facts.length < GROUP_FACTS ? book.open : this.#openGroup(owner, book)
    group.facts.push(fact)
    if (put) group.puts.set(put.put, put)
    return group.written
  }

  async read(module: string, { from = 0, limit = LIMITS.recordRead }: RecordRange): Promise<RecordReply> {
    const owner = digestOf(module)
    const head = this.#books.get(owner)?.head ?? EMPTY_HEAD
    const first = head.firstPage * PAGE_ENTRIES
    const start = Math.max(from, first)
    const end = Math.min(start + limit, head.next)
    const entries: RecordEntry[] = []
    for (let at = pageOf(start); at * PAGE_ENTRIES < end; at++) {
      const page = at === pageOf(head.next) ? head : await readStored<Page>(this.#store, pageKey(owner, at))
      // It can have been dropped since the reading began.
      if (page) entries.push(...readPage(page, at))
    }
    return { entries: entries.filter(({ sequence }) => sequence >= start && sequence < end), first, next: head.next }
  }

  #openGroup(owner: string, book: Book): Group {
    const commit = async (): Promise<void> => {
      if (book.open === group) book.open = undefined
      const { head, changes } = append(owner, book.head, group.facts, this.retention)
      await this.#store.batch([...changes, ...group.puts.values()]).catch((error) => Promise.reject(explainFull(error)))
      book.head = head
      book.isCrowded = group.facts.length >= CROWD.facts
    }
    // The turn of the event loop lets in the requests that have already arrived.
    const pause = book.isCrowded ? sleep(CROWD.pauseMs) : nextTurn()
    const group: Group = {
      facts: [],
      puts: new Map(),
      written: book.inTurn(() => pause.then(commit)),
    }
    book.open = group
    return group
  }
}
