import { setTimeout as sleep, setImmediate as yieldToIo } from 'node:timers/promises'
import { toHex } from '../base/bytes.js'
import { CodedError } from '../base/coded-error.js'
import { FairQueue } from '../base/fair-queue.js'
import { type Binding, type Bytes, reportDataFor } from './binding.js'
import type { Attachments, EvidenceDocument } from './evidence.js'
import type { ModuleLog } from './module-log.js'
import type { Platform } from './platform/platform.js'

/** The one way to quotes. They are slow on hardware, so callers wait in turn. */
export type Quoter = {
  readonly platform: Pick<Platform, 'name' | 'simulated'>
  /** `source` is who asks, such as a peer's address or a module's name. */
  quote(binding: Binding, source: string, signal?: AbortSignal): Promise<Uint8Array>
  /** Requests that are waiting or being served. */
  readonly pending: number
  /** Refuses every request, waiting or yet to come. */
  close(): void
}

/** A quoter that also has a module log to show. */
export type Attester = Quoter & {
  /** A quote over `nonce`, with all that is needed to verify it. */
  evidenceDocument(nonce: Bytes, source: string, signal?: AbortSignal): Promise<EvidenceDocument>
  /** The evidence document without its quote. */
  attachments(): Attachments
}

export function attachmentsOf(quoter: Quoter | Attester): Attachments | undefined {
  return 'attachments' in quoter ? quoter.attachments() : undefined
}

export type AttesterOptions = {
  /** Over all sources. Up to a second's worth may be taken at once. */
  readonly quotesPerSecond: number
  /** The default is 64. */
  readonly maxWaitingPerSource?: number
  /** The default is 1024. */
  readonly maxWaiting?: number
}

type Request = {
  readonly reportData: Buffer
  resolve(quote: Uint8Array): void
  reject(error: unknown): void
}

const closedError = (): CodedError => new CodedError('ATTESTER_CLOSED', 'The enclave is stopping and makes no quotes.')
const abortedError = (): CodedError => new CodedError('QUOTE_ABORTED', 'The request for a quote was withdrawn.')
const fullError = (limit: number, scope: string): CodedError =>
  new CodedError('QUOTE_QUEUE_FULL', `The limit of ${limit} waiting quotes ${scope} is reached. Try again later.`)

/**
 * Lets a program that runs in an enclave, but not under the runtime, attest its end of a connection.
 *
 * @example
 * const attester = createQuoter(createTdxSimulator(), { quotesPerSecond: 100 })
 * const { socket } = await connectAttested(url, { workloadId, attester })
 */
export function createQuoter(platform: Platform, options: AttesterOptions): Quoter {
  const { quotesPerSecond, maxWaitingPerSource = 64, maxWaiting = 1024 } = options
  if (!(quotesPerSecond > 0 && Number.isFinite(quotesPerSecond))) {
    throw new CodedError('OPTION_INVALID', `quotesPerSecond is ${quotesPerSecond}; it must be a number above zero.`)
  }
  const queue = new FairQueue<Request>()
  const closing = new AbortController()
  const takeToken = tokenBucket(quotesPerSecond)
  let serving: Request | undefined
  let running = false

  async function serve(): Promise<void> {
    running = true
    while (queue.size > 0) {
      const delay = takeToken()
      if (delay > 0) {
        await sleep(Math.min(delay, 1000), undefined, { signal: closing.signal }).catch(() => undefined)
        continue
      }
      serving = queue.next()
      try {
        serving?.resolve(await platform.quote(serving.reportData))
      } catch (error) {
        serving?.reject(error)
      }
      serving = undefined
      // The simulator never waits for I/O, and would otherwise hold the event loop for a whole burst.
      await yieldToIo()
    }
    running = false
  }

  function makeRoom(source: string): void {
    const waiting = queue.sizeOf(source)
    if (waiting >= maxWaitingPerSource) throw fullError(maxWaitingPerSource, 'for one source')
    if (queue.size < maxWaiting) return
    // A few sources must not lock out the rest by filling the queue, so the longest line gives up a place.
    const displaced = queue.lastBeyond(waiting + 1)
    if (!displaced) throw fullError(maxWaiting, 'overall')
    displaced.reject(fullError(maxWaiting, 'overall'))
  }

  function quote(binding: Binding, source: string, signal?: AbortSignal): Promise<Uint8Array> {
    return new Promise((resolve, reject) => {
      const reportData = reportDataFor(binding)
      if (closing.signal.aborted) throw closedError()
      if (signal?.aborted) throw abortedError()
      makeRoom(source)
      const abort = (): void => request.reject(abortedError())
      const request: Request = {
        reportData,
        resolve(bytes) {
          signal?.removeEventListener('abort', abort)
          resolve(bytes)
        },
        reject(error) {
          signal?.removeEventListener('abort', abort)
          queue.remove(source, request)
          reject(error)
        },
      }
      signal?.addEventListener('abort', abort)
      queue.add(source, request)
      if (!running) void serve()
    })
  }

  return {
    platform: { name: platform.name, simulated: platform.simulated },
    quote,
    get pending() {
      return queue.size + (serving ? 1 : 0)
    },
    close() {
      closing.abort()
      serving?.reject(closedError())
      while (queue.size > 0) queue.next()?.reject(closedError())
    },
  }
}

/** `log` must already be measured into `platform`. */
export function createAttester(platform: Platform, log: ModuleLog, options: AttesterOptions): Attester {
  const quoter = createQuoter(platform, options)

  function attachments(): Attachments {
    const { bootLog, ...others } = platform.endorsements()
    return {
      format: 1,
      platform: platform.name,
      eventLog: log.text,
      ...others,
      ...(bootLog && { bootLog: toHex(bootLog) }),
    }
  }

  async function evidenceDocument(nonce: Bytes, source: string, signal?: AbortSignal): Promise<EvidenceDocument> {
    const evidence = toHex(await quoter.quote({ kind: 'challenge', nonce }, source, signal))
    return { ...attachments(), evidence }
  }

  return Object.assign(quoter, { attachments, evidenceDocument })
}

/** Takes a token and gives 0, or gives the milliseconds until there is one. */
function tokenBucket(perSecond: number): () => number {
  const capacity = Math.max(1, perSecond)
  let tokens = capacity
  let last = performance.now()
  return () => {
    const now = performance.now()
    tokens = Math.min(capacity, tokens + ((now - last) * perSecond) / 1000)
    last = now
    if (tokens < 1) return Math.ceil(((1 - tokens) * 1000) / perSecond)
    tokens--
    return 0
  }
}
