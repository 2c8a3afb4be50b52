import { once } from 'node:events'
import { createServer } from 'node:net'

/** For a program that cannot be told to pick its own. */
export async function freePort() {
  const spare = createServer().listen(0, '127.0.0.1')
  await once(spare, 'listening')
  const { port } = spare.address()
  await once(spare.close(), 'close')
  return port
}
