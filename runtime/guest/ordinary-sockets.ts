// Makes `net.connect`, and so fetch, http, tls and every library above them, ask the host for its sockets.

import { closeSync } from 'node:fs'
import { Socket } from 'node:net'
import { formatTarget } from '../../base/address.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'

type Options = { host?: string; port?: number | string; path?: string }
type Listener = (() => void) | null | undefined
type Request = {
  oncomplete(status: number, handle: Handle, request: Request, readable: boolean, writable: boolean): void
}
type Handle = { _parent?: Handle; open(descriptor: number): number } & Partial<
  Record<(typeof REPLACED)[number], unknown>
>

/** Options that are set early would be applied when the descriptor is opened, and a relayed one refuses them. */
const REPLACED = ['connect', 'setNoDelay', 'setKeepAlive'] as const
/** Any address will do that Node does not look up. */
const STAND_IN = { host: '127.0.0.1', port: 1, path: undefined, localAddress: undefined, localPort: undefined } as const

function readArguments(args: unknown[]): [Options, Listener] {
  const [first, second] = args
  // `net.connect` has sorted them already.
  if (Array.isArray(first)) return [first[0], first[1]]
  const listener = args.findLast((each) => typeof each === 'function') as Listener
  if (typeof first === 'object' && first !== null) return [first, listener]
  if (typeof first === 'string' && !/^\d+$/.test(first)) return [{ path: first }, listener]
  return [{ port: Number(first), ...(typeof second === 'string' && { host: second }) }, listener]
}

/** Node goes through all the steps of connecting, but for the system call. In its place the host's socket is opened. */
export function connectThrough(descriptorFor: (target: string, socket: Socket) => Promise<number>): void {
  const { connect } = Socket.prototype
  Socket.prototype.connect = function (this: Socket, ...args: unknown[]): Socket {
    const [options, listener] = readArguments(args)
    const { host, port, path } = options
    const target = formatTarget(path ? { path } : { host: host || 'localhost', port: Number(port) })
    if (listener) this.once('connect', listener)
    connect.call(this, { ...options, ...STAND_IN } as never)

    const own = (this as unknown as { _handle: Handle })._handle
    const handle = own._parent ?? own
    handle.setNoDelay = handle.setKeepAlive = () => 0
    handle.connect = (request: Request): number => {
      descriptorFor(target, this).then(
        (descriptor) => {
          if (this.destroyed) return closeSync(descriptor)
          const status = handle.open(descriptor)
          if (status !== 0) closeSync(descriptor)
          for (const name of REPLACED) delete handle[name]
          request.oncomplete(status, handle, request, true, true)
        },
        (error: Error) => this.destroy(error),
      )
      return 0
    }
    return this
  }

  // fetch says only that it failed, which would hide the grant that is missing.
  const { fetch } = globalThis
  globalThis.fetch = (input, init) =>
    fetch(input, init).catch((error: unknown) => {
      const cause = fieldOf(error, 'cause')
      if (!(cause instanceof CodedError)) throw error
      throw Object.assign(new TypeError(`fetch failed: ${cause.message}`, { cause }), { code: codeOf(cause) })
    })
}
