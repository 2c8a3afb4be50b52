// The parts of init that need no machine of their own. The rest boots in the system tests.
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { promisify } from 'node:util'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { writeStarter } from '../../../image/formats/starter.js'
import { reportReady } from '../../../image/init/cloud-signals.js'
import { readReply, TYPE, writeRequest } from '../../../image/init/dhcp-messages.js'
import { folderWith, ROOT } from '../../support/folders.js'

const run = promisify(execFile)

test('the starter passes on none of its arguments or environment', async () => {
  const folder = folderWith({
    node: readFileSync(process.execPath),
    'show.cjs': 'console.log(JSON.stringify([process.argv.slice(2), process.env]))',
  })
  const init = join(folder, 'init')
  const node = join(folder, 'node')
  chmodSync(node, 0o444)
  writeFileSync(init, writeStarter([node], [node, join(folder, 'show.cjs')]), { mode: 0o500 })
  const { stdout } = await run(init, ['--version'], {
    env: { NODE_OPTIONS: '--import=data:text/javascript,console.log(1)' },
  })
  expect(stdout).toBe('[[],{}]\n')
})

test("init reaps the host's orphans, and learns how the host ended", async () => {
  const folder = folderWith({
    'host.cjs': `
      const { execFileSync } = require('node:child_process')
      const leave = "const child = require('child_process').spawn(process.execPath, ['-e', ''], { stdio: 'ignore' }); child.unref(); console.log(String(child.pid))"
      const orphan = execFileSync(process.execPath, ['-e', leave]).toString().trim()
      // A process that nobody reaps keeps its folder.
      setInterval(() => require('node:fs').existsSync('/proc/' + orphan) || (console.log('reaped'), process.kill(process.pid, 'SIGKILL')), 20)`,
    'init.mts': `
      import { runToEnd } from '${ROOT}image/init/processes.ts'
      import { installedAddon } from '${ROOT}runtime/sandbox/koffi-binary.ts'
      import { loadKernel } from '${ROOT}runtime/sandbox/syscalls.ts'
      const kernel = loadKernel(installedAddon())
      const PR_SET_CHILD_SUBREAPER = 36
      kernel.call('prctl', PR_SET_CHILD_SUBREAPER, 1)
      console.log(await runToEnd(kernel, process.argv[2], AbortSignal.timeout(60_000), console.log))`,
  })
  const { stdout } = await run(
    process.execPath,
    ['--import', 'tsx', join(folder, 'init.mts'), join(folder, 'host.cjs')],
    { cwd: ROOT },
  )
  expect(stdout).toBe('reaped\nwas ended by SIGKILL\n')
})

const exchange = { id: Buffer.from('01020304', 'hex'), hardware: Buffer.from('525400123456', 'hex') }

function replyWith(options, address = [10, 128, 0, 7]) {
  const packet = Buffer.concat([writeRequest(TYPE.discover, exchange).subarray(0, 28 + 240), Buffer.from(options)])
  packet[28] = 2
  packet.set(address, 28 + 16)
  return packet
}

test('a lease as GCP gives it has a lone address, classless routes, an MTU and a time server', () => {
  const options = [
    [53, 1, TYPE.ack],
    [1, 4, 255, 255, 255, 255],
    [3, 4, 10, 9, 9, 9],
    [0, 0],
    // In two parts.
    [121, 9, 32, 10, 128, 0, 1, 0, 0, 0, 0],
    [121, 5, 0, 10, 128, 0, 1],
    [26, 2, 5, 180],
    [6, 4, 10, 0, 0, 53],
    [42, 4, 10, 0, 0, 123],
    [51, 4, 0, 1, 81, 128],
    [255],
  ]
  expect(readReply(replyWith(options.flat()), exchange)).toEqual({
    type: TYPE.ack,
    lease: {
      address: '10.128.0.7',
      prefix: 32,
      routes: [
        { to: '10.128.0.1', prefix: 32, via: '0.0.0.0' },
        { to: '0.0.0.0', prefix: 0, via: '10.128.0.1' },
      ],
      mtu: 1460,
      dns: ['10.0.0.53'],
      ntp: ['10.0.0.123'],
      seconds: 86_400,
    },
  })
})

test("another exchange's lease and a loopback address are passed over, and no options crash the reader", () => {
  const ack = [53, 1, TYPE.ack]
  expect(readReply(replyWith(ack), { ...exchange, id: Buffer.alloc(4) })).toBeUndefined()
  expect(readReply(replyWith(ack, [127, 0, 0, 1]), exchange)).toBeUndefined()
  const bytes = fc.array(fc.oneof(fc.constantFrom(1, 3, 4, 26, 51, 121), fc.nat(255)), { maxLength: 60 })
  const isSound = ({ lease }) => [lease, ...lease.routes].every(({ prefix }) => prefix >= 0 && prefix <= 32)
  fc.assert(
    fc.property(bytes, (options) => isSound(readReply(replyWith(options), exchange))),
    { seed: 6, numRuns: 2000 },
  )
})

test('Azure is told that the machine is ready, with the names from its goal state, after a failure too', async () => {
  const posted = []
  let asked = 0
  const server = createServer(async (request, response) => {
    if (request.method === 'POST') posted.push([request.url, request.headers['x-ms-version'], await text(request)])
    else if (++asked === 1) response.statusCode = 503
    response.end(
      '<GoalState><Incarnation>7</Incarnation>\r\n<ContainerId>c-1</ContainerId><InstanceId>i._vm</InstanceId></GoalState>',
    )
  })
  onTestFinished(() => void server.close())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  await reportReady(`http://127.0.0.1:${server.address().port}`)
  const document = /<GoalStateIncarnation>7<.*<ContainerId>c-1<.*<InstanceId>i\._vm<.*<State>Ready</
  expect(posted).toEqual([['/machine?comp=health', '2012-11-30', expect.stringMatching(document)]])
})
