import type { Socket } from 'node:net'
import type { LaunchedProcess } from '../../sandbox/sandbox.js'
import { relay } from './relay.js'

/** Gives a module the socket itself if `isDirect`, and otherwise a plain stream that the host relays. Gives the ticket. */
export async function handOver(launched: LaunchedProcess, socket: Socket, isDirect: boolean): Promise<number> {
  if (isDirect) return launched.handOver(socket)
  const pair = await launched.handOverPair()
  relay(socket, pair.socket)
  return pair.ticket
}
