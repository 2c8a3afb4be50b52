import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:net'

// The kernel gives out no port below its ephemeral range, so only a test that asks here can come to use one of these.
const END = Number.parseInt(readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'utf8'), 10)
const FIRST = Math.max(1024, END - 10_000)

const listening = (server) =>
  once(server, 'listening').then(
    () => server,
    () => undefined,
  )

/**
 * A port for a program that cannot be told to pick its own. It is this process's until the process ends: the lock is
 * an abstract Unix socket, which leaves no file behind.
 */
export async function freePort() {
  for (let port = FIRST; port < END; port++) {
    const lock = await listening(createServer().listen(`\0redoubt-test-port-${port}`).unref())
    // Some other program of this machine may listen there.
    const probe = lock && (await listening(createServer().listen(port)))
    if (!probe) continue
    await once(probe.close(), 'close')
    return port
  }
  throw new Error(`No port is free from ${FIRST} to ${END}.`)
}
