import type { Socket } from 'node:net'

/** How long one side has to take the rest of the data after the other has closed. */
const LINGER_MS = 30_000

/** Copies both ways, with back-pressure and half-close. Once either side has closed, the other does too. */
export function relay(outer: Socket, inner: Socket): void {
  for (const socket of [outer, inner]) socket.on('error', () => {})
  if (outer.destroyed || inner.destroyed) return void [outer.destroy(), inner.destroy()]
  outer.pipe(inner).pipe(outer)
  // A close inside looks like a half-close, and a peer that hangs would otherwise keep the connection for good.
  inner.once('end', () => outer.setTimeout(LINGER_MS, () => outer.destroy()))
  // What the peer sent before it closed still reaches the inside.
  outer.once('close', () => finish(inner, 0))
  // Closing on a peer that still sends would reset the connection, and it could lose the end of its answer.
  inner.once('close', () => finish(outer, LINGER_MS))
}

function finish(socket: Socket, graceMs: number): void {
  if (socket.destroyed) return
  const close = (): void => void socket.destroy()
  socket.setTimeout(LINGER_MS, close).resume()
  socket.end(() => {
    const timer = setTimeout(close, graceMs).unref()
    socket.once('close', () => clearTimeout(timer))
  })
}
