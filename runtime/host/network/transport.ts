import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { type AddressInfo, createServer, Socket } from 'node:net'
import type { Workload } from '../../../attestation/module-events.js'
import { formatAddress, formatTarget, type HostAndPort, type Target } from '../../../base/address.js'
import { CodedError, codeOf, messageOf } from '../../../base/coded-error.js'

export const CONNECT_TIMEOUT_MS = 10_000

const LISTEN_ADVICE: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is in use. Choose another, or 0 for any free one',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission is denied. Ports below 1024 need root',
}

export type Bound = { readonly address: HostAndPort; close(): void }

export type Acceptor = {
  /** Gets a paused socket that allows half-close. */
  onSocket(socket: Socket): void
  onError(error: Error): void
}

/** How the host reaches the network: by itself, or through the parent machine. */
export type Transport = {
  /** Whether a module can use its sockets as they are. If not, the host relays them. */
  readonly isDirect: boolean
  listen(listener: string, address: HostAndPort, acceptor: Acceptor): Promise<Bound>
  /** Gives a paused socket, so that the host never reads what a server sends first. */
  connect(target: Target, signal: AbortSignal): Promise<Socket>
  /** Every IP address of a name. */
  resolve(target: HostAndPort): Promise<string[]>
}

/** This machine's own network. */
export const directTransport: Transport = {
  isDirect: true,
  async listen(listener, address, { onSocket, onError }) {
    const server = createServer({ pauseOnConnect: true, allowHalfOpen: true, noDelay: true }, onSocket)
    try {
      await once(server.listen(address), 'listening')
    } catch (error) {
      const advice = LISTEN_ADVICE[codeOf(error) ?? ''] ?? messageOf(error)
      throw new CodedError('LISTEN_FAILED', `${listener} cannot listen on ${formatAddress(address)}: ${advice}.`, {
        cause: error,
      })
    }
    const { port } = server.on('error', onError).address() as AddressInfo
    return { address: { host: address.host, port }, close: () => void server.close() }
  },
  resolve: async ({ host }) => (await lookup(host, { all: true })).map(({ address }) => address),
  async connect(target, signal) {
    const socket = new Socket({ allowHalfOpen: true }).pause().setTimeout(CONNECT_TIMEOUT_MS)
    const giveUp = (): void => void socket.destroy(new CodedError('ETIMEDOUT', 'timed out'))
    try {
      socket.once('timeout', giveUp).on('error', () => {})
      await once(socket.connect({ ...target, noDelay: true }), 'connect', { signal })
      return socket.setTimeout(0).off('timeout', giveUp)
    } catch (error) {
      socket.destroy()
      const code = codeOf(error) ?? 'CONNECT_FAILED'
      const limit = code === 'ETIMEDOUT' ? ` within the limit of ${CONNECT_TIMEOUT_MS} ms` : ''
      throw new CodedError(code, `Could not connect to ${formatTarget(target)}${limit}: ${code}.`)
    }
  },
}

/** Picks the way for an address, as `host:port`. */
export type TransportFor = (address: string) => Transport

/** Whether `address` is that of a listener that stays inside the enclave. */
export function isInternal({ modules }: Workload, address: string): boolean {
  const wanted = address.replace(/^localhost:/, '127.0.0.1:')
  return modules.some(({ grants }) =>
    Object.values(grants.listen).some((grant) => grant.internal && grant.address === wanted),
  )
}

export function transportsOf(workload: Workload, outside: Transport): TransportFor {
  return (address) => (isInternal(workload, address) ? directTransport : outside)
}
