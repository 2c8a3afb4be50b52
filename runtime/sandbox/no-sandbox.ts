import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { join } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import type { RuntimeCode } from '../host/measurement/runtime-code.js'
import { GUEST_FILES } from './launch-plan.js'
import { nodeFlags, type Sandbox, spawnNode } from './sandbox.js'
import type { Stage } from './stage.js'

/** Runs modules as ordinary processes, with only what Node offers on every system. Nothing enforces their grants. */
export function createNoSandbox(stage: Stage, runtime: RuntimeCode): Sandbox {
  const guest = join(stage.write('runtime', runtime.guestFiles), GUEST_FILES.guest)
  return {
    launch({ name, files, grants: { memory: memoryBytes, logs, program } }) {
      if (program)
        throw new CodedError(
          'SANDBOX_REQUIRED',
          'A program runs only in the sandbox, which gives it its network and files.',
        )
      const folder = stage.write(`modules/${name}`, files)
      const output = logs ? 'pipe' : 'ignore'
      const child = spawnNode([...nodeFlags(memoryBytes), guest, folder], {
        stdio: ['ignore', output, output, 'overlapped', 'ipc'],
        cwd: folder,
        env: {},
        detached: process.platform !== 'win32',
      })
      let lastTicket = 0
      const handOver = (socket: Socket): Promise<number> =>
        new Promise((resolve, reject) => {
          const ticket = ++lastTicket
          child.send(ticket, socket, (error) => (error ? reject(error) : resolve(ticket)))
        })
      return {
        child,
        confinement: Promise.resolve([]),
        memoryLimit: 'heap',
        handOver,
        async handOverPair() {
          const [ours, theirs] = await loopbackPair()
          return { ticket: await handOver(theirs), socket: ours }
        },
        release: () => undefined,
      }
    },
  }
}

/** Two connected TCP sockets, since Windows passes no other kind to a child. */
async function loopbackPair(): Promise<[Socket, Socket]> {
  const accepted: Socket[] = []
  const server = createServer({ pauseOnConnect: true }, (socket) => accepted.push(socket)).listen(0, '127.0.0.1')
  let theirs: Socket | undefined
  try {
    await once(server, 'listening')
    const ours = connect({ host: '127.0.0.1', port: (server.address() as AddressInfo).port, allowHalfOpen: true })
    await once(ours, 'connect')
    // Another local program may have connected first.
    for (;;) {
      theirs = accepted.find((socket) => socket.remotePort === ours.localPort)
      if (theirs) return [ours.setNoDelay(), theirs]
      await once(server, 'connection')
    }
  } finally {
    server.close()
    for (const socket of accepted) if (socket !== theirs) socket.destroy()
  }
}
