import type { Socket } from 'node:net'
import { TypedChannel } from '../bus/typed-channel.js'
import { PARENT_PROTOCOL } from './protocol.js'

/** One end of the bus between an enclave and its parent. */
export class Channel extends TypedChannel<typeof PARENT_PROTOCOL.services> {
  constructor(socket: Socket, report: (error: unknown) => void) {
    super(PARENT_PROTOCOL, socket, report)
  }
}
