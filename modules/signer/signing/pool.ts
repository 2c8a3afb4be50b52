import { Worker } from 'node:worker_threads'
import type { Hex } from 'redoubt/module'
import { type Key, signRoot } from '../keys/schemes.js'
import { type Job, packJobs } from './jobs.js'

/** Jobs in one message. More would keep the first one's answer waiting, and fewer would cost more wake-ups. */
const BATCH_JOBS = 16
/** A thread has its next batch at hand, so it never waits for this one to wake. */
const BATCHES_AHEAD = 2

type Waiting = Job & { resolve(signature: Hex): void }
type Thread = { readonly worker: Worker; readonly batches: Waiting[][]; isReady: boolean }

/** Signs a lone request at once, and a crowd on threads, which start when the first crowd comes. */
export class SigningPool {
  /** Raising it adds threads; lowering it leaves some idle. */
  size = 1
  readonly #threads: Thread[] = []
  readonly #queue: Waiting[] = []
  #isScheduled = false

  sign(key: Key, root: Uint8Array): Promise<Hex> {
    return new Promise((resolve) => {
      this.#queue.push({ key, root, resolve })
      this.#schedule()
    })
  }

  #schedule(): void {
    if (this.#isScheduled || this.#queue.length === 0) return
    this.#isScheduled = true
    setImmediate(() => {
      this.#isScheduled = false
      this.#dispatch()
    })
  }

  #dispatch(): void {
    const isLone = this.#queue.length === 1 && this.#threads.every(({ batches }) => batches.length === 0)
    while (!isLone && this.#threads.length < this.size) this.#threads.push(this.#startThread())
    const ready = this.#threads.slice(0, this.size).filter(({ isReady }) => isReady)
    if (isLone || ready.length === 0) {
      for (const { key, root, resolve } of this.#queue.splice(0, BATCH_JOBS)) {
        resolve(signRoot(key.scheme, key.secret, root))
      }
      this.#schedule()
      return
    }
    for (let depth = 0; depth < BATCHES_AHEAD; depth++) {
      const free = ready.filter(({ batches }) => batches.length === depth)
      const share = Math.min(BATCH_JOBS, Math.ceil(this.#queue.length / free.length))
      for (const { worker, batches } of free) {
        // A small batch would only wait behind the one that is running, so it might as well grow.
        if (this.#queue.length < (depth === 0 ? 1 : BATCH_JOBS)) return
        const batch = this.#queue.splice(0, depth === 0 ? share : BATCH_JOBS)
        batches.push(batch)
        worker.postMessage(packJobs(batch))
      }
    }
  }

  /** A thread's failure is left uncaught, so the host restarts the signer and fails the open calls. */
  #startThread(): Thread {
    const worker = new Worker(new URL('./signing-thread.mjs', import.meta.url))
    const thread: Thread = { worker, batches: [], isReady: false }
    worker.on('message', (signatures: Hex[]) => {
      thread.isReady = true
      const batch = thread.batches.shift() ?? []
      for (const [at, signature] of signatures.entries()) batch[at]?.resolve(signature)
      this.#schedule()
    })
    return thread
  }
}
