// Machines in network namespaces of the test's own, on one bridge. None has a way out: the test reaches them, and they
// reach its servers, through Unix sockets.
import { execFileSync, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { folderWith } from './folders.js'

const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` }
const ip = (text) => execFileSync('ip', text.split(' '), { env })

/** Runs on both sides, so it can use only its arguments. */
function carry({ connect, createServer }, from, to) {
  return createServer((socket) => {
    const onward = connect(to)
    for (const [one, other] of [
      [socket, onward],
      [onward, socket],
    ])
      one.on('error', () => other.destroy()).pipe(other)
  }).listen(from)
}

/** `name` resolves to all of them. */
export function network(count, name) {
  const prefix = `redoubt-${randomBytes(4).toString('hex')}`
  const [hub, ...names] = Array.from({ length: count + 1 }, (_, at) => `${prefix}-${at}`)
  const folder = folderWith({ hosts: names.map((_, at) => `10.77.0.${at + 1} ${name}\n`).join('') })
  for (const each of [hub, ...names]) {
    ip(`netns add ${each}`)
    onTestFinished(() => void ip(`netns delete ${each}`))
  }
  ip(`-n ${hub} link add bridge0 up type bridge`)
  return names.map((namespace, at) => {
    ip(`-n ${hub} link add port${at} type veth peer name eth0 netns ${namespace}`)
    ip(`-n ${hub} link set port${at} master bridge0 up`)
    for (const step of [`address add 10.77.0.${at + 1}/24 dev eth0`, 'link set eth0 up', 'link set lo up'])
      ip(`-n ${namespace} ${step}`)
    // `ip netns exec` has made a mount namespace too.
    const command = [
      'ip',
      'netns',
      'exec',
      namespace,
      'sh',
      '-c',
      'mount --bind "$0" /etc/hosts && exec "$@"',
      join(folder, 'hosts'),
      process.execPath,
    ]
    return {
      command,
      env,
      /** Packets are dropped without a word, as in a partition. */
      unplug: () => ip(`-n ${hub} link set port${at} nomaster`),
      plug: () => ip(`-n ${hub} link set port${at} master bridge0`),
      /** `outward` maps ports on its loopback to the test's. Gives a port of the test's for each of `inward`. */
      async carry(outward, inward) {
        const path = (port) => ({ path: join(folder, `${at}-${port}`) })
        const local = (port) => ({ host: '127.0.0.1', port: Number(port) })
        const servers = [
          ...inward.map((port) => carry({ connect, createServer }, local(0), path(port))),
          ...Object.entries(outward).map(([port, own]) => carry({ connect, createServer }, path(port), local(own))),
        ]
        const pairs = [
          ...inward.map((port) => [path(port), local(port)]),
          ...Object.keys(outward).map((port) => [local(port), path(port)]),
        ]
        const script = `for (const pair of ${JSON.stringify(pairs)}) (${carry})(require('net'), ...pair); setTimeout(console.log, 0)`
        const child = spawn(command[0], [...command.slice(1), '-e', script], { env })
        onTestFinished(() => void [child.kill(), servers.map((server) => server.close())])
        await once(child.stdout, 'data')
        return servers.slice(0, inward.length).map((server) => server.address().port)
      },
    }
  })
}
