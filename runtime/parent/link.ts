import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { type BackOff, backOffMs } from '../../base/back-off.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { logOnce } from '../../base/log-once.js'
import { dial, type ParentAddress, parseParentAddress } from './address.js'
import { Channel } from './channel.js'
import { openAs } from './opening.js'
import { type OPENINGS, PARENT_FORMAT, type ReplyOf, type RequestOf, type ServiceName } from './protocol.js'

const RETRY: BackOff = { firstMs: 50, longestMs: 2000 }

export type LinkOptions = {
  /** Runs on each new connection, before any waiting call is sent. If it fails, the connection is made again. */
  greet?(channel: Channel): Promise<void>
  /** Hears when the parent is missing, once for each cause, and when it is back. */
  onChange(problem: string | undefined): void
}

/** An enclave's way to its parent. The parent may start late or restart: calls wait for it, and are then sent again. */
export class ParentLink {
  readonly name: string
  readonly #address: ParentAddress
  readonly #options: LinkOptions
  readonly #stop = new AbortController()
  readonly #outage = logOnce((problem) => this.#options.onChange(problem))
  #channel: Promise<Channel> | undefined
  #current: Channel | undefined
  #problem: string | undefined

  constructor(address: string, options: LinkOptions) {
    this.name = address
    this.#address = parseParentAddress(address)
    this.#options = options
  }

  /** The bus, once there is one. Rejects only after `stopWaiting` or `close`. */
  channel(): Promise<Channel> {
    this.#channel ??= this.#connect()
    return this.#channel
  }

  /** For requests that do no harm when they are made twice. */
  async call<Name extends ServiceName>(service: Name, request: RequestOf<Name>): Promise<ReplyOf<Name>> {
    for (;;) {
      const channel = await this.channel()
      try {
        return await channel.call(service, request, Infinity)
      } catch (error) {
        if (!channel.ended.aborted) throw error
      }
    }
  }

  /** A connection of its own, which carries raw bytes. */
  async open<Name extends keyof typeof OPENINGS>(
    opening: Name,
    request: RequestOf<Name>,
    limitMs?: number,
  ): Promise<Socket> {
    const socket = await dial(this.#address).catch((error: unknown) => {
      throw new CodedError('PARENT_UNREACHABLE', `The parent at ${this.name} does not answer (${codeOf(error)}).`)
    })
    return openAs(socket, opening, request, limitMs)
  }

  /** From now on, calls fail when the parent is missing. */
  stopWaiting(): void {
    this.#stop.abort()
  }

  close(): void {
    this.stopWaiting()
    this.#current?.close()
  }

  async #connect(): Promise<Channel> {
    const { signal } = this.#stop
    for (let failures = 1; !signal.aborted; failures++) {
      try {
        const socket = await this.open('bus', { format: PARENT_FORMAT })
        const channel = new Channel(socket, (error) => this.#report(messageOf(error)))
        this.#current = channel
        await this.#options.greet?.(channel)
        signal.throwIfAborted()
        channel.ended.throwIfAborted()
        channel.ended.addEventListener('abort', () => this.#lost())
        this.#report(undefined)
        return channel
      } catch (error) {
        this.#current?.close()
        this.#report(messageOf(error))
      }
      await sleep(backOffMs(failures, RETRY), undefined, { signal }).catch(() => {})
    }
    throw new CodedError('PARENT_UNREACHABLE', this.#problem ?? `The link to the parent at ${this.name} is closed.`)
  }

  #lost(): void {
    this.#report(`The parent at ${this.name} has gone.`)
    // The pause keeps a parent that hangs up at once from making this spin.
    this.#channel = sleep(RETRY.firstMs).then(() => this.#connect())
    this.#channel.catch(() => {})
  }

  #report(problem: string | undefined): void {
    if (this.#stop.signal.aborted) return
    this.#problem = problem
    if (problem !== undefined) this.#outage.report(problem)
    else if (this.#outage.clear()) this.#options.onChange(undefined)
  }
}
