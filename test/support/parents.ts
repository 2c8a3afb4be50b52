// A parent on a Unix socket, and servers for it to reach.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { ParentLink } from '../../runtime/parent/link.js'
import { folderWith } from './folders.js'

/** `startParent` is the built one or the source's. */
export async function parentFrom(startParent, options = {}, folder = folderWith()) {
  const logs = []
  const log = { write: (line) => logs.push(line) }
  const path = join(folder, 'socket')
  const parent = await startParent({
    listen: `unix:${path}`,
    state: join(folder, 'state'),
    metrics: '127.0.0.1:0',
    log,
    ...options,
  })
  onTestFinished(parent.close)
  const metric = async (name) => {
    const lines = (await (await fetch(`${parent.endpoints.metrics}/metrics`)).text()).split('\n')
    return Number(lines.find((line) => line.startsWith(`${name} `))?.split(' ')[1] ?? 0)
  }
  return { ...parent, folder, path, logs, metric }
}

export function linkTo({ listen }) {
  const link = new ParentLink(listen, { onChange() {} })
  onTestFinished(() => link.close())
  return link
}

/** On a free loopback port. */
export async function halfOpenServer(onConnection) {
  const server = createServer({ allowHalfOpen: true }, (socket) => onConnection(socket.on('error', () => {})))
  onTestFinished(() => void server.close())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `127.0.0.1:${server.address().port}`
}

export const echoServer = () => halfOpenServer((socket) => socket.pipe(socket))
