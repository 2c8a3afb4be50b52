// One call from module to module, against the same four hops with no framing, checks or sandbox.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { startEnclave } from 'redoubt'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const ROUNDS = 21
const CALLS = 3000

/** Both callers time their round trips with this, and report the median in microseconds. */
const TIMER = `async function time(roundTrip) {
  const payload = Buffer.alloc(100), times = []
  for (let n = 0; n < ${CALLS}; n++) {
    const began = performance.now()
    await roundTrip(payload)
    times.push((performance.now() - began) * 1000)
  }
  return String(times.sort((a, b) => a - b)[times.length >> 1])
}`

const FILES = {
  'echo.js': "export default { name: 'echo', services: { echo: (request) => request }, start() {} }",
  'caller.js': `import { createServer } from 'node:http'
    ${TIMER}
    export default { name: 'caller', start({ bus, network }) {
      network.listen('api', createServer(async (_, response) => response.end(await time((payload) => bus.call('echo.echo', payload)))))
    } }`,
  'bare-echo.cjs':
    "const socket = new (require('net').Socket)({ fd: 3 }); socket.on('data', (data) => socket.write(data))",
  'bare-caller.cjs': `${TIMER}
    const socket = new (require('net').Socket)({ fd: 3 })
    let answered
    socket.on('data', (data) => answered(data))
    process.stdin.on('data', async () => console.log(await time((payload) => new Promise((resolve) => { answered = resolve; socket.write(payload) }))))`,
}

export async function benchBus(): Promise<Row[]> {
  const folder = makeFolder(FILES)
  const listen = { api: { address: '127.0.0.1:0' } }
  const modules = {
    echo: { source: join(folder, 'echo.js') },
    caller: { source: join(folder, 'caller.js'), calls: ['echo.echo'], listen },
  }
  const manifest = { name: 'bench', control: { listen: '127.0.0.1:0' }, modules }
  const enclave = await startEnclave(manifest, { platform: 'sim-tdx', logLevel: 'error' })
  const [echo, caller] = ['bare-echo.cjs', 'bare-caller.cjs'].map((file) =>
    spawn(process.execPath, [join(folder, file)], { stdio: ['pipe', 'pipe', 'inherit', 'pipe'] }),
  )
  caller.stdio[3].on('data', (data) => echo.stdio[3].write(data))
  echo.stdio[3].on('data', (data) => caller.stdio[3].write(data))
  const lines = createInterface(caller.stdout)
  try {
    const rounds = []
    for (let round = 0; round < ROUNDS; round++) {
      const ours = Number(await (await fetch(enclave.endpoints['caller.api'])).text())
      caller.stdin.write('go\n')
      rounds.push({ ours, bare: Number(await once(lines, 'line')) })
    }
    const [ours, bare] = [median(rounds.map((each) => each.ours)), median(rounds.map((each) => each.bare))]
    const name = 'Module-to-module call of 100 bytes, against a bare socketpair echo'
    return [
      {
        name,
        ours: `${ours.toFixed(1)} µs`,
        baseline: `${bare.toFixed(1)} µs`,
        ratio: ours / bare,
        target: '≤ 1.5× the time',
      },
    ]
  } finally {
    for (const child of [echo, caller]) child.kill()
    await enclave.close()
    removeFolder(folder)
  }
}
