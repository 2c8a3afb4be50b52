import type { Socket } from 'node:net'
import type { Verified } from '../../attestation/verified.js'
import type { Hex } from '../../base/bytes.js'
import { TypedChannel } from '../bus/typed-channel.js'
import { PEER_SERVICES } from './protocol.js'

/** A connection on which both sides have attested and said hello. `address` is set if this side made it. */
export type Opened = {
  readonly socket: Socket
  readonly id: Hex
  readonly attestation: Verified
  readonly address: string | undefined
}

/** The bus between two hosts. Two that call each other have two of them. */
export class Link extends TypedChannel<typeof PEER_SERVICES> {
  readonly peer: Omit<Opened, 'socket'>

  constructor({ socket, ...peer }: Opened, report: (error: unknown) => void) {
    super({ services: PEER_SERVICES, code: 'PEER_PROTOCOL' }, socket, report)
    this.peer = peer
  }

  get workloadId(): Hex {
    return this.peer.attestation.workloadId
  }
}
