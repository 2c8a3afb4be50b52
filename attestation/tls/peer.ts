import type { Verified } from '../verified.js'
import type { Protocol } from './protocol.js'

/** The other end of a connection, once its evidence has passed. */
export type VerifiedPeer = {
  /** As in `X-Flashbots-Attestation-Type`. Which of the names for TDX it is, is the peer's own word. */
  readonly type: string
  readonly attestation: Verified
}

/** What an attested listener knows of one connection. */
export type Peer = {
  /** `plain` is TLS with no evidence, for a client that pinned the certificate. */
  readonly protocol: Protocol | 'plain'
  /** Whether the client chose HTTP/2. */
  readonly http2: boolean
  /** Present exactly when the listener demands evidence from its clients. */
  readonly client?: VerifiedPeer
}

/** A property and not a WeakMap, because HTTP/2 shows handlers only a proxy of the socket. */
const PEER = Symbol.for('redoubt.peer')

export function setPeer(socket: object, peer: Peer): void {
  Object.defineProperty(socket, PEER, { value: peer })
}

/**
 * What the attested listener that accepted `socket` knows of it. Undefined for any other socket.
 *
 * @example
 * const workloadId = peerOf(request.socket)?.client?.attestation.workloadId
 */
export function peerOf(socket: object): Peer | undefined {
  return (socket as { [PEER]?: Peer })[PEER]
}
