import type { Socket } from 'node:net'
import { parseTarget, type Target } from '../../base/address.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { printable } from '../../base/malformed.js'
import { encodeFrame, errorFrame, type Frame, follow, Kind } from '../../runtime/bus/frame.js'
import { decodeValue } from '../../runtime/bus/value.js'
import { relay } from '../../runtime/host/network/relay.js'
import { directTransport } from '../../runtime/host/network/transport.js'
import type { Logger } from '../../runtime/host/telemetry/logger.js'
import { Channel } from '../../runtime/parent/channel.js'
import { readOpening } from '../../runtime/parent/opening.js'
import { checked, OPENINGS, PARENT_FORMAT, PARENT_LIMITS } from '../../runtime/parent/protocol.js'
import type { BusServices } from './bus-services.js'
import type { ParentMetrics } from './metrics.js'
import { KEEP_ALIVE_MS, type Ports } from './ports.js'

type Parts = {
  readonly services: BusServices
  readonly ports: Ports
  readonly metrics: ParentMetrics
  readonly log: Logger
  isAllowed(target: Target): boolean
}

/**
 * Takes each connection from the enclave and does what its first frame asks. Every wait has a limit, and whatever
 * a connection holds is freed when it closes, so a bad one costs nothing that lasts.
 */
export class EnclaveConnections {
  readonly #parts: Parts
  /** Oldest first. */
  readonly #silent = new Set<Socket>()
  readonly #open = new Set<Socket>()
  readonly #outbound = new Set<Socket>()
  #connecting = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async accept(socket: Socket): Promise<void> {
    const { metrics, log } = this.#parts
    const gone = new AbortController()
    metrics.open.set(this.#open.add(socket).size)
    socket.once('close', () => {
      this.#open.delete(socket)
      metrics.open.set(this.#open.size)
      gone.abort()
    })
    const [oldest] = this.#silent
    if (oldest && this.#silent.size >= PARENT_LIMITS.openings) this.#silent.delete(oldest.destroy())
    this.#silent.add(socket)
    let frame: Frame | undefined
    try {
      frame = await readOpening(socket, PARENT_LIMITS.openingMs).finally(() => this.#silent.delete(socket))
      const start = await this.#prepare(frame, socket, gone.signal)
      socket.write(encodeFrame(follow(Kind.reply, frame.id)))
      start()
    } catch (error) {
      const code = codeOf(error) ?? 'INTERNAL'
      metrics.refused.inc({ code })
      log[code === 'CONNECT_NOT_ALLOWED' ? 'warn' : 'debug']({ code }, messageOf(error))
      if (!frame) return void socket.destroy()
      socket.end(encodeFrame(errorFrame(frame.id, code, messageOf(error))), () => socket.destroy())
    }
  }

  close(): void {
    for (const socket of [...this.#open, ...this.#outbound]) socket.destroy()
  }

  /** Gives what begins once the enclave has been answered. */
  async #prepare({ kind, port, payload }: Frame, socket: Socket, signal: AbortSignal): Promise<() => void> {
    const { services, ports, metrics, log } = this.#parts
    const request = decodeValue(payload)
    const carry = (direction: string, outer: Socket) => (): void => {
      metrics.connections.inc({ direction })
      relay(outer, socket)
    }
    switch (kind === Kind.call && port) {
      case OPENINGS.accept.port:
        return carry('inbound', ports.take(checked('accept', 'request', request)))
      case OPENINGS.connect.port:
        return carry('outbound', await this.#connect(checked('connect', 'request', request), signal))
      case OPENINGS.bus.port: {
        const { format } = checked('bus', 'request', request)
        if (format !== PARENT_FORMAT) {
          throw new CodedError(
            'PARENT_FORMAT',
            `The enclave speaks format ${format}, and the parent ${PARENT_FORMAT}. Update the parent.`,
          )
        }
        return () => services.attach(new Channel(socket, (error) => log.error(`The bus failed: ${messageOf(error)}`)))
      }
      default:
        throw new CodedError('PARENT_PROTOCOL', 'The first frame must call bus, connect or accept.')
    }
  }

  /** Outbound connections have a limit of their own, so that they cannot crowd out the bus or the ports. */
  async #connect(text: string, signal: AbortSignal): Promise<Socket> {
    const target = parseTarget(text)
    if (!target || !this.#parts.isAllowed(target)) {
      throw new CodedError('CONNECT_NOT_ALLOWED', `The parent does not allow ${printable(text)}. Add it with --allow.`)
    }
    if (this.#outbound.size + this.#connecting >= PARENT_LIMITS.connections) {
      throw new CodedError(
        'TOO_MANY_CONNECTIONS',
        `The parent carries its limit of ${PARENT_LIMITS.connections} outbound connections.`,
      )
    }
    this.#connecting++
    const outer = await directTransport.connect(target, signal).finally(() => this.#connecting--)
    this.#outbound.add(outer.once('close', () => this.#outbound.delete(outer)))
    return outer.setKeepAlive(true, KEEP_ALIVE_MS)
  }
}
