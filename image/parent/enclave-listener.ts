// Where the parent listens for its enclave.
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { lstat, rm } from 'node:fs/promises'
import { createServer, type Server, type Socket } from 'node:net'
import { dirname } from 'node:path'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { dial, parseParentAddress } from '../../runtime/parent/address.js'
import { listenVsock, peerCid } from '../../runtime/parent/vsock.js'

function isFrom(socket: Socket, cid: number): boolean {
  try {
    return peerCid(socket) === cid
  } catch {
    return false
  }
}

export async function listenForEnclave(
  text: string,
  onSocket: (socket: Socket) => void,
  onError: (error: Error) => void,
): Promise<Server> {
  const address = parseParentAddress(text)
  const server = createServer({ allowHalfOpen: true, pauseOnConnect: true }, (socket) => {
    socket.on('error', () => {})
    if ('cid' in address && address.cid !== undefined && !isFrom(socket, address.cid)) socket.destroy()
    else onSocket(socket)
  })
  try {
    if ('cid' in address) await listenVsock(server, address.port)
    else {
      // A parent that was killed leaves its socket's file behind.
      const refusal = await dial(address).then((socket) => void socket.destroy(), codeOf)
      if (refusal === 'ECONNREFUSED' && (await lstat(address.path)).isSocket()) await rm(address.path)
      await once(server.listen(address.path), 'listening')
    }
  } catch (error) {
    const lacksFolder = 'path' in address && !existsSync(dirname(address.path))
    const known =
      codeOf(error) === 'EADDRINUSE' ? 'something else is there' : lacksFolder && 'its folder does not exist'
    const reason = known || messageOf(error)
    throw new CodedError('LISTEN_FAILED', `The parent cannot listen on ${text}: ${reason}.`, { cause: error })
  }
  return server.on('error', onError)
}
