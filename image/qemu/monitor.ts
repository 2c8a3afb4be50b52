import { createInterface } from 'node:readline'
import { formatAddress, type HostAndPort } from '../../base/address.js'
import { CodedError } from '../../base/coded-error.js'
import { directTransport } from '../../runtime/host/network/transport.js'
import { NETWORK_ID } from './arguments.js'

const LIMIT_MS = 10_000

/** One command of QEMU's machine protocol, on a connection of its own. */
export async function execute(path: string, command: string, args?: object): Promise<unknown> {
  const socket = await directTransport.connect({ path }, AbortSignal.timeout(LIMIT_MS))
  try {
    socket.setTimeout(LIMIT_MS, () => socket.destroy(new Error('timed out')))
    socket.write(`{"execute":"qmp_capabilities"}\n${JSON.stringify({ execute: command, arguments: args, id: 1 })}\n`)
    for await (const line of createInterface({ input: socket })) {
      const reply = JSON.parse(line) as { id?: number; return?: unknown; error?: { desc: string } }
      if (reply.error) throw new CodedError('QEMU_FAILED', `QEMU refused ${command}: ${reply.error.desc}.`)
      if (reply.id === 1) return reply.return
    }
    throw new CodedError('QEMU_FAILED', `QEMU ended before it answered ${command}.`)
  } finally {
    socket.destroy()
  }
}

/** Leads a port of this machine to one of the guest. Gives the address, with the port that 0 picked. */
export async function forward(path: string, from: HostAndPort, to: HostAndPort): Promise<HostAndPort> {
  const human = async (line: string): Promise<string> =>
    String(await execute(path, 'human-monitor-command', { 'command-line': line }))
  const complaint = await human(`hostfwd_add ${NETWORK_ID} tcp:${formatAddress(from)}-${formatAddress(to)}`)
  const rows = (await human('info usernet')).split('\n').map((row) => row.trim().split(/\s+/))
  const port = rows.find(
    ([state, , , , , guestPort]) => state === 'TCP[HOST_FORWARD]' && Number(guestPort) === to.port,
  )?.[3]
  if (complaint === '' && port) return { host: from.host, port: from.port || Number(port) }
  throw new CodedError(
    'LISTEN_FAILED',
    `QEMU cannot listen on ${formatAddress(from)}. The port may be in use. ${complaint.trim()}`,
  )
}
