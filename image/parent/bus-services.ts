import type { HostAndPort } from '../../base/address.js'
import { CodedError } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import type { Logger } from '../../runtime/host/telemetry/logger.js'
import type { Channel } from '../../runtime/parent/channel.js'
import type { ReplyOf, RequestOf, ServiceName } from '../../runtime/parent/protocol.js'
import type { Volume } from '../../runtime/store/volume.js'
import type { LastHolder } from './last-holder.js'
import type { ParentMetrics } from './metrics.js'
import type { Ports } from './ports.js'

const PING_MS = 5000
/** After a restart of the parent, the enclave that it served has this long to come back before another may claim. */
const RETURN_MS = 4000

type Parts = {
  readonly ports: Ports
  readonly volume: Volume | undefined
  readonly lastHolder: LastHolder
  readonly metrics: ParentMetrics
  readonly log: Logger
  resolve(target: HostAndPort): Promise<string[]>
  onLine(line: string): void
  onAttached(): void
}

/** What the parent does on the bus. Two enclaves at once would ruin the store, so only one holds the claim. */
export class BusServices {
  readonly #parts: Parts
  #holder: { readonly session: string; readonly channel: Channel } | undefined
  #reservedUntil = performance.now() + RETURN_MS
  /** Claims and store calls take turns, so that none from a former connection lands after one from the next. */
  readonly #inTurn = serial()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get enclave(): Channel | undefined {
    return this.#holder?.channel
  }

  async settle(): Promise<void> {
    await this.#inTurn(() => {})
  }

  attach(channel: Channel): void {
    const { ports, volume, metrics, onLine } = this.#parts
    const requireClaim = (): void => {
      if (this.enclave !== channel) throw new CodedError('PARENT_UNCLAIMED', 'This connection does not hold the claim.')
    }
    channel.serve('log', (lines) => lines.forEach((line) => void onLine(line)))
    channel.serve('time', () => Date.now())
    channel.serve('claim', (claim) => this.#inTurn(() => this.#claim(claim, channel)))
    channel.serve('listen', ({ listener, address }) => {
      requireClaim()
      return ports.listen(channel, listener, address)
    })
    channel.serve('resolve', (target) => {
      requireClaim()
      return this.#parts.resolve(target)
    })
    channel.serve('unlisten', (listener) => {
      requireClaim()
      ports.unlisten(listener)
    })

    const store = <Name extends ServiceName>(
      name: Name,
      act: (volume: Volume, request: RequestOf<Name>) => Promise<ReplyOf<Name>>,
    ): void =>
      channel.serve(name, (request) =>
        this.#inTurn(() => {
          requireClaim()
          if (!volume) throw new CodedError('PARENT_NO_STORE', 'The parent keeps no store. Start it with --state.')
          return act(volume, request)
        }),
      )
    store('list', (files) => files.list())
    store('create', (files, { name, bytes }) => files.create(name, bytes))
    store('read', (files, { name, offset, length }) => files.read(name, offset, length))
    store('write', (files, { name, offset, bytes }) =>
      files.write(name, offset, bytes).then(() => metrics.storedBytes.inc(bytes.length)),
    )
    store('truncate', (files, { name, size }) => files.truncate(name, size))
    store('remove', (files, name) => files.remove(name))
    store('findAside', (files, { name, length }) => files.findAside(name, length))
    // A call whose answer was lost comes again, and then finds its work done.
    store('rename', async (files, { from, to }) => {
      const names = await files.list()
      if (names.includes(from) || !names.includes(to)) await files.rename(from, to)
    })
    const isEmpty = async (files: Volume): Promise<boolean> => (await files.list()).length === 0
    store('setAside', async (files, isKeyLost) =>
      (await isEmpty(files)) ? 'the same place' : files.setAside(isKeyLost ?? false),
    )
    store('takeBack', async (files, set) => {
      if (await isEmpty(files)) await files.takeBack(set)
    })
  }

  async #claim({ session, resumes }: RequestOf<'claim'>, channel: Channel): Promise<void> {
    const { lastHolder, volume, metrics, log } = this.#parts
    const former = this.#holder
    const last = (await lastHolder.read()) ?? session
    if (resumes && volume && last !== session) {
      throw new CodedError('PARENT_SUPERSEDED', 'Another enclave has had the store since this one did. Start it anew.')
    }
    const answers = (): Promise<boolean> | undefined =>
      former?.channel.call('ping', null, PING_MS).then(
        () => true,
        () => false,
      )
    if (last !== session && (performance.now() < this.#reservedUntil || (await answers()))) {
      throw new CodedError('PARENT_BUSY', 'The parent serves another enclave. Give each its own parent.')
    }
    if (former?.channel === channel) return
    channel.ended.throwIfAborted()
    await lastHolder.write(session)
    channel.ended.throwIfAborted()
    this.#reservedUntil = 0
    former?.channel.close()
    this.#release(former?.channel)
    this.#holder = { session, channel }
    metrics.enclaveUp.set(1)
    log.info('An enclave has attached')
    this.#parts.onAttached()
    channel.ended.addEventListener('abort', () => this.#release(channel))
  }

  #release(channel: Channel | undefined): void {
    if (!channel || this.enclave !== channel) return
    const { ports, metrics, log } = this.#parts
    this.#holder = undefined
    ports.unlistenAll()
    metrics.enclaveUp.set(0)
    log.warn('The enclave has gone')
  }
}
