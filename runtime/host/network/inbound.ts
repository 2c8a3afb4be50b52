import type { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'
import { sourceOf } from '../../../attestation/tls/address.js'
import { peerOf } from '../../../attestation/tls/peer.js'
import { ConnectionBudget } from '../../../base/connection-budget.js'
import type { ConnectionOffer } from '../../bus/protocol.js'
import type { ModuleProcess } from '../supervision/module-process.js'
import type { SupervisedModule } from '../supervision/supervised-module.js'
import { handOver } from './hand-over.js'

/** Sockets on their way to a module. The kernel's queue for them holds a few hundred. */
const MAX_OFFERED = 64
const MAX_WAITING = 1024
const MAX_WAIT_MS = 10_000

type Arrival = {
  readonly listener: string
  readonly socket: Socket
  readonly certificate: string | undefined
  readonly timer: NodeJS.Timeout
}

/** Gives connections to one module, and holds them for a while when it is busy or restarting. */
export class Inbound {
  readonly #module: SupervisedModule
  readonly #isDirect: (listener: string) => boolean
  readonly #refused: (listener: string, code: string) => void
  readonly #waiting = new Set<Arrival>()
  readonly #room = new ConnectionBudget(MAX_WAITING)
  #offered = 0

  constructor(
    module: SupervisedModule,
    isDirect: (listener: string) => boolean,
    refused: (listener: string, code: string) => void,
  ) {
    this.#isDirect = isDirect
    this.#module = module
    this.#refused = refused
  }

  accept(listener: string, socket: Socket, certificate: string | undefined): void {
    const refuse = (code: string): void => {
      socket.destroy()
      this.#refused(listener, code)
    }
    if (this.#module.health().waitingFor.length > 0) return void refuse('MODULE_UNAVAILABLE')
    const giveUp = (): void => {
      clearTimeout(timer)
      if (this.#waiting.delete(arrival)) refuse('MODULE_UNAVAILABLE')
    }
    const timer = setTimeout(giveUp, MAX_WAIT_MS).unref()
    const arrival = { listener, socket, certificate, timer }
    this.#waiting.add(arrival)
    this.#room.admit(socket, sourceOf(socket.remoteAddress), giveUp)
    this.offerWaiting()
  }

  offerWaiting(): void {
    const process = this.#module.isRunning ? this.#module.process : undefined
    for (const arrival of this.#waiting) {
      if (!process || this.#offered >= MAX_OFFERED) return
      this.#waiting.delete(arrival)
      this.#room.forget(arrival.socket)
      clearTimeout(arrival.timer)
      if (arrival.socket.destroyed) continue
      this.#offered++
      void offer(process, arrival, this.#isDirect(arrival.listener))
        .catch(() => {
          arrival.socket.destroy()
          this.#refused(arrival.listener, 'MODULE_UNAVAILABLE')
        })
        .then(() => {
          this.#offered--
          this.offerWaiting()
        })
    }
  }
}

async function offer(
  process: ModuleProcess,
  { listener, socket, ...arrival }: Arrival,
  isDirect: boolean,
): Promise<void> {
  const peer = peerOf(socket)
  const certificate = peer?.protocol === 'certificate' ? arrival.certificate : undefined
  const { remoteAddress, remotePort } = socket
  const ticket = await handOver(process.launched, socket, isDirect && !(socket instanceof TLSSocket))
  await process.call('connection', {
    listener,
    ticket,
    remoteAddress,
    remotePort,
    peer,
    certificate,
  } satisfies ConnectionOffer)
}
