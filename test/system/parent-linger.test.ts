import { join } from 'node:path'
import { startParent } from 'redoubt/image'
import { expect, onTestFinished, test, vi } from 'vitest'
import { ParentLink } from '../../runtime/parent/link.js'
import { tcpServer } from '../support/enclaves.js'
import { folderWith } from '../support/folders.js'

test('a connection that the enclave gave up is freed, though its far end hangs for good', async () => {
  const hanging = await tcpServer((socket) => Object.assign(socket, { allowHalfOpen: true }).resume())
  const listen = `unix:${join(folderWith(), 'socket')}`
  const parent = await startParent({ listen, allow: [hanging], metrics: '127.0.0.1:0', logLevel: 'error' })
  const link = new ParentLink(listen, { onChange() {} })
  onTestFinished(parent.close)
  const metrics = async () => (await fetch(`${parent.endpoints.metrics}/metrics`)).text()

  const sockets = await Promise.all(Array.from({ length: 20 }, () => link.open('connect', hanging)))
  expect(await metrics()).toContain('redoubt_parent_open_connections 20\n')
  for (const socket of sockets) socket.destroy()
  await vi.waitFor(async () => expect(await metrics()).toContain('redoubt_parent_open_connections 0\n'), {
    timeout: 80_000,
    interval: 1000,
  })
}, 90_000)
