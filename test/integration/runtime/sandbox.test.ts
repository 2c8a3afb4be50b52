import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { chmodSync, existsSync, readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { beforeAll, expect, onTestFinished, test } from 'vitest'
import { describeForEachUser, manifestFile, redoubt, runHost, sharedHost } from '../../support/commands.js'
import { eventually, failureOf, isAlive, manifestOf, puppet, tcpServer } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { tryEverything } from '../../support/sandbox-probes.js'

/** Files and servers that anyone may use, so that only the sandbox can be what says no. */
async function targets() {
  const folder = folderWith({ 'secret.txt': 'the secret' })
  chmodSync(join(folder, 'secret.txt'), 0o666)
  const reached = []
  const tcp = await tcpServer((socket) => reached.push('tcp') && socket.destroy())
  const udp = createSocket('udp4').on('message', () => reached.push('udp'))
  await once(udp.bind(0, '127.0.0.1'), 'listening')
  const unix = createServer((socket) => reached.push('unix') && socket.destroy())
  await once(unix.listen({ path: join(folder, 'socket'), writableAll: true }), 'listening')
  onTestFinished(() => void [udp.close(), unix.close()])
  return { reached, where: { folder, tcpPort: Number(tcp.split(':')[1]), udpPort: udp.address().port } }
}

test('without a sandbox every attempt succeeds, so the denials below are the sandbox', async () => {
  const { reached, where } = await targets()
  const flags = ['--platform', 'sim-tdx', '--no-sandbox']
  const host = await runHost(manifestFile(manifestOf({ probe: puppet() })), { flags })
  const outcomes = await host.inModule('probe', tryEverything, where)
  expect(Object.entries(outcomes).filter(([, outcome]) => outcome !== 'allowed')).toEqual([])
  await eventually(() => expect(reached.sort()).toEqual(['tcp', 'udp', 'unix']))
})

test('--no-sandbox is refused on hardware', async () => {
  const result = await redoubt(['run', manifestFile(manifestOf({})), '--no-sandbox', '--platform', 'tdx', '--json'])
  expect([result.code, result.json().error.code]).toEqual([1, 'SANDBOX_REQUIRED'])
})

describeForEachUser('a confined module', (user, isRoot) => {
  let granted = ''
  const server = createServer((socket) => socket.on('error', () => {}))
  const manifest = manifestOf({
    owner: puppet({ secrets: ['token'], store: true }),
    friend: puppet({ calls: ['owner.echo'] }),
    probe: puppet({ secrets: ['other'], store: true, connect: [{ parameter: 'server' }] }),
    bare: puppet(),
  })
  const host = sharedHost(manifest, () => ({ ...user, env: { HOST_ONLY: 'hidden' } }))
  beforeAll(async () => {
    await once(server.listen(0, '127.0.0.1'), 'listening')
    granted = `127.0.0.1:${server.address().port}`
    await host.provision({ 'probe.server': granted })
    return () => void server.close()
  })

  test('reaches no file, socket or process outside itself', async () => {
    const { reached, where } = await targets()
    const outcomes = await host.inModule('probe', tryEverything, where)
    expect(Object.keys(outcomes)).toHaveLength(14)
    expect(Object.entries(outcomes).filter(([, code]) => !['EPERM', 'EACCES', 'ENOENT'].includes(code))).toEqual([])
    expect(reached).toEqual([])
    expect(existsSync(join(where.folder, 'written.txt'))).toBe(false)
    expect(readFileSync(join(where.folder, 'secret.txt'), 'utf8')).toBe('the secret')
    expect(await host.inModule('probe', () => ({ ...process.env }))).toEqual({})

    const [{ pid, confinement }] = host.starts('probe')
    expect(confinement).toEqual(isRoot ? ['namespaces', 'landlock', 'seccomp'] : ['landlock', 'seccomp'])
    const status = readFileSync(`/proc/${pid}/status`, 'utf8')
    expect(status).toMatch(/^CapPrm:\s*0+$/m)
    expect(status).not.toMatch(/^Uid:\s*0\s/m)
  })

  test('still has crypto, workers, WebAssembly and its own files', async () => {
    const results = await host.inModule('probe', async ({ require }) => {
      const worker = new (require('node:worker_threads').Worker)(
        'require("worker_threads").parentPort.postMessage(7)',
        { eval: true },
      )
      return [
        require('node:crypto').randomBytes(4).length,
        (await require('node:events').once(worker, 'message'))[0],
        new WebAssembly.Memory({ initial: 1 }).buffer.byteLength,
        require('node:fs').readdirSync('.'),
      ]
    })
    expect(results).toEqual([4, 7, 65536, ['module.mjs']])
  })

  test('gains nothing from raw system calls, nor from a socket that it was given', async () => {
    const errors = await host.inModule(
      'probe',
      async ({ require, network }, target) => {
        const socket = await network.connect(target)
        const koffi = require(Object.keys(require.cache).find((path) => path.endsWith('koffi.node')))
        const syscall = koffi.load(null).func('syscall', 'long', new Array(7).fill('long'))
        const zeros = Buffer.alloc(64)
        const node = Buffer.from(`${process.execPath}\0`)
        const blank = koffi.address(zeros)
        const { fd } = socket._handle
        const calls = {
          execve: [59, koffi.address(node), blank, blank],
          fork: [57],
          disconnect: [42, fd, blank, 16],
          listen: [50, fd, 1],
          sendto: [44, fd, blank, 1, 0, 0, 0],
          ownSignalsForHost: [72, fd, 8, process.ppid],
          outliveHost: [157, 1, 0],
          readHostMemory: [310, process.ppid, blank, 1, blank, 1, 0],
          readHostLimits: [302, process.ppid, 7, 0, blank],
          rescheduleHost: [144, process.ppid, 0, blank],
          sharedMemory: [9, 0, 4096, 3, 0x21, -1, 0],
          memoryFile: [319, blank, 0],
          newNamespace: [272, 0x10000000],
        }
        const outcomes = Object.entries(calls).map(([name, call]) => {
          const result = syscall(...call, ...new Array(7 - call.length).fill(0))
          return [name, result === -1 ? koffi.errno() : 'allowed']
        })
        socket.destroy()
        return outcomes
      },
      granted,
    )
    const EPERM = 1
    expect(errors).toHaveLength(13)
    expect(errors.filter(([, errno]) => errno !== EPERM)).toEqual([])
  })

  test("gets no ungranted call, and none of another module's secrets or store", async () => {
    await host.provision({ 'owner.token': 'owner-only' })
    await host.inModule('owner', ({ store }) => store.put('key', 'owner-only'))
    expect(await host.inModule('owner', ({ secrets }) => secrets.text('token'))).toBe('owner-only')
    expect(await host.inModule('friend', ({ bus }) => bus.call('owner.echo', 1))).toBe(1)

    const codeOf = async (name, action) => (await failureOf(host.inModule(name, action))).code
    expect(await codeOf('probe', ({ bus }) => bus.call('owner.echo', 1))).toBe('CALL_NOT_GRANTED')
    expect(await codeOf('probe', ({ secrets }) => secrets.get('token'))).toBe('SECRET_NOT_GRANTED')
    expect(await codeOf('probe', ({ secrets }) => secrets.get('owner.token'))).toBe('SECRET_NOT_GRANTED')
    expect(await codeOf('bare', ({ store }) => store.get('key'))).toBe('STORE_NOT_GRANTED')
    expect(await host.inModule('probe', ({ store }) => store.get('key'))).toBeUndefined()

    // Past the library: every context and port, straight onto the bus.
    const answers = await host.inModule('probe', ({ require }) => {
      const { readSync, writeSync } = require('node:fs')
      const ports = [1, 2, 3, 4, 5, 6, 1024, 1025]
      const addresses = [3, 4, 5, 6].flatMap((context) => ports.map((port) => [context, port]))
      for (const [at, [context, port]] of addresses.entries()) {
        writeSync(3, Buffer.from([0, 0, 0, 11, 0x86, 1, 0x19, 0x70, at, context, 0x19, port >> 8, port & 255, 0, 0xf6]))
      }
      let seen = ''
      const chunk = Buffer.alloc(65536)
      for (const giveUp = Date.now() + 20_000; Date.now() < giveUp; ) {
        try {
          seen += chunk.toString('latin1', 0, readSync(3, chunk))
        } catch {}
        if (seen.split('CALL_NOT_GRANTED').length > addresses.length) break
      }
      return [seen.split('CALL_NOT_GRANTED').length - 1, seen.includes('owner-only')]
    })
    expect(answers).toEqual([32, false])
    expect((await host.fetch('/metrics')).text).toContain(
      'redoubt_denials_total{module="probe",code="CALL_NOT_GRANTED"} 32',
    )
  })

  // Last, as it ends the host.
  test('dies with the host, even while it spins', async () => {
    await host.inModule(
      'friend',
      () =>
        void setTimeout(() => {
          for (;;);
        }, 20),
    )
    const pids = ['bare', 'friend'].map((name) => host.starts(name)[0].pid)
    await eventually(() => expect(readFileSync(`/proc/${pids[1]}/status`, 'utf8')).toMatch(/^State:\s*R/m))
    host.child.kill('SIGKILL')
    await eventually(() => expect(pids.filter(isAlive)).toEqual([]))
  })
})
