// Native programs as modules. These need a C compiler, and root or user namespaces.

import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { appendFileSync, chmodSync, cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { decode } from 'cbor-x'
import { inspectManifest, startEnclave } from 'redoubt'
import { attestEndpoint, createAttestedFetch, verifyEvidence } from 'redoubt/attestation'
import { startParent } from 'redoubt/image'
import { startModule } from 'redoubt/testing'
import { keccak256 } from 'viem'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { describeForEachUser, manifestFile, redoubt, runHost } from '../support/commands.js'
import { boot, eventually, failureOf, isAlive, manifestOf, puppet, tcpServer } from '../support/enclaves.js'
import { folderWith, makeFolder, ROOT, removeFolder } from '../support/folders.js'
import { freePort } from '../support/free-port.js'
import { compile, compileProbe, probeEntry } from '../support/programs.js'
import { commitmentRoot, SIGNER_CHAIN } from '../support/signer-api.js'
import { dialMany, withOpenFiles } from '../support/strangers.js'

const built = makeFolder()
const probe = join(built, 'probe')
beforeAll(() => compileProbe(built))
afterAll(() => removeFolder(built))

function asker({ endpoints, checks }, module = 'probe') {
  const fetch = createAttestedFetch({ ...checks, listener: `${module}.api` })
  const bytes = async (path) => Buffer.from(await (await fetch(`${endpoints[`${module}.api`]}/${path}`)).arrayBuffer())
  onTestFinished(fetch.close)
  return Object.assign(async (path) => String(await bytes(path)), {
    bytes,
    env: async () =>
      Object.fromEntries(
        String(await bytes('env'))
          .trim()
          .split('\n')
          .map((line) => line.split(/=(.*)/, 2)),
      ),
  })
}

async function webServer() {
  const seen = []
  const server = createServer(({ url }, response) => response.end(`outside ${seen.push(url)}`)).listen(0, '127.0.0.1')
  onTestFinished(() => void server.close())
  await once(server, 'listening')
  return { seen, port: server.address().port }
}

const healthy = (host) => eventually(async () => expect((await host.fetch('/health')).status).toBe(200))

describeForEachUser('a C program', (user) => {
  test('serves behind attested TLS, and gets a signature through the Signer API', async () => {
    const signingId = `0x${'6a'.repeat(32)}`
    const folder = folderWith()
    compile('examples/program/commit.c', join(folder, 'commit'))
    const example = readFileSync(join(ROOT, 'examples/program/redoubt.toml'), 'utf8')
    const chain = `chain = { ${Object.entries(SIGNER_CHAIN).map(([key, value]) => `${key} = ${JSON.stringify(value)}`)} }`
    writeFileSync(
      join(folder, 'redoubt.toml'),
      example.replace('chain = "hoodi"', `${chain}, callers.commit.signing_id = "${signingId}"`),
    )
    const host = await runHost(join(folder, 'redoubt.toml'), user)

    const root = `0x${'01'.repeat(32)}`
    const { pubkey, signature, nonce } = JSON.parse(await asker(host, 'commit')(`commit/${root}`))
    expect(
      verify(commitmentRoot(root, signingId, BigInt(nonce)), PublicKey.fromHex(pubkey), Signature.fromHex(signature)),
    ).toBe(true)
    const pins = ['--trust-root', host.trustRoot, '--workload-id', host.workloadId]
    const { modules } = (await redoubt(['attest', host.endpoints['commit.api'], '--json', ...pins])).json()
    expect(modules[0]).toMatchObject({ name: 'commit', grants: { program: true, calls: ['signer.api'], connect: [] } })
  })

  test('has the files and ports that it was granted, and no others', async () => {
    const [granted, named, other] = [await webServer(), await webServer(), await webServer()]
    const connect = [`127.0.0.1:${granted.port}`, `localhost:${named.port}`]
    const entry = probeEntry(probe, { connect, files: { 'etc/given.txt': 'given.txt' } })
    const file = manifestFile(manifestOf({ probe: entry }), { 'given.txt': 'given', 'secret.txt': 'not given' })
    const host = await runHost(file, { ...user, env: { HOST_ONLY: 'yes' } })
    const ask = asker(host)

    const expected = {
      'read/etc/given.txt': 'given',
      'root/27': '3',
      [`get/${connect[0]}/one`]: expect.stringMatching(/outside 1$/),
      [`get/${connect[1]}/two`]: expect.stringMatching(/outside 1$/),
      [`get/127.0.0.1:${other.port}`]: 'ECONNREFUSED',
      [`get/${new URL(host.endpoints.control).host}`]: 'ECONNREFUSED',
      'get/relay.invalid:80': 'UNRESOLVED',
      [`read/${dirname(file)}/secret.txt`]: 'ENOENT',
      'read//etc/passwd': 'ENOENT',
      'read//proc/self/environ': 'ENOENT',
      'append/etc/given.txt': 'EACCES',
      'chmod/etc/given.txt': 'EROFS',
      'append//new': 'EROFS',
      'append//tmp/new': expect.stringMatching(/^(ENOENT|EROFS)$/),
      'append//etc/ld.so.preload': 'EROFS',
      exec: 'EPERM',
      share: 'EPERM',
      fork: 'EPERM',
      raw: 'EPERM',
      signal: 'EPERM',
      trace: 'ENOSYS',
      unshare: 'ENOSYS',
      mount: 'ENOSYS',
      chroot: 'ENOSYS',
    }
    const outcomes = {}
    for (const path of Object.keys(expected)) outcomes[path] = await ask(path)
    expect(outcomes).toEqual(expected)
    expect([granted.seen, named.seen, other.seen]).toEqual([['/one'], ['/two'], []])
    expect(Object.keys(await ask.env()).sort()).toEqual(['HOME', 'REDOUBT_BUS', 'REDOUBT_CALLS', 'REDOUBT_SERVICES'])
    expect(host.logs).toContainEqual(expect.objectContaining({ module: 'probe', msg: 'The probe is listening' }))
  })

  test('listens on nothing that this machine can reach', async () => {
    const port = await freePort()
    const listen = { api: { address: '127.0.0.1:0', program_port: port } }
    const host = await runHost(
      manifestFile(manifestOf({ probe: { program: probe, args: [String(port)], listen } })),
      user,
    )
    expect(await (await fetch(`${host.endpoints['probe.api']}/root/8`)).text()).toBe('2')
    expect((await failureOf(fetch(`http://127.0.0.1:${port}/root/8`))).cause.code).toBe('ECONNREFUSED')
  })

  test('gets its secrets, loses its scratch folder at a restart, and keeps its data folder', async () => {
    const env = { PLAIN: 'a b=c', TOKEN: { secret: 'token' } }
    const entry = probeEntry(probe, { env, secrets: ['key'], scratch: '1MiB', data: true })
    const options = { ...user, flags: ['--platform', 'sim-tdx', '--state', folderWith()] }
    const start = async () => {
      const host = await runHost(manifestFile(manifestOf({ probe: entry })), options)
      await host.provision({ 'probe.token': 'the token', 'probe.key': 'the key' })
      await healthy(host)
      return [host, asker(host)]
    }
    const [host, ask] = await start()
    expect(await ask.env()).toMatchObject({ PLAIN: 'a b=c', TOKEN: 'the token', HOME: '/data' })
    expect(await ask('read//secrets/key')).toBe('the key')
    expect([await ask('append//tmp/a'), await ask('append//data/a'), await ask('fill//tmp/b')]).toEqual([
      'ok',
      'ok',
      'ENOSPC',
    ])

    await failureOf(ask('exit/7'))
    await eventually(async () => expect(await ask('read//tmp/a')).toBe('ENOENT'))
    expect(host.logs.map(({ msg }) => msg)).toContain('The program exited with code 7')
    host.child.kill('SIGTERM')
    expect(await host.exited).toBe(0)
    const [, again] = await start()
    expect([await again('append//data/a'), await again('read//data/a')]).toEqual(['ok', 'xx'])
  })

  test('is ended when it passes its memory limit, and when the host is killed', async () => {
    const host = await runHost(manifestFile(manifestOf({ probe: probeEntry(probe, { memory: '96MiB' }) })), user)
    await failureOf(asker(host)('hog'))
    await eventually(() => expect(host.starts('probe')).toHaveLength(2))
    expect(JSON.stringify(host.logs)).toContain('exceeded its memory limit of 96 MiB')
    const [, { pid }] = host.starts('probe')
    const program = Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'))
    expect(isAlive(program)).toBe(true)
    host.child.kill('SIGKILL')
    await eventually(() => expect([isAlive(pid), isAlive(program)]).toEqual([false, false]))
  })
})

test('the quote provider takes only an address with the hash of empty data and zeros, and needs the grant', async () => {
  const enclave = await boot(
    manifestOf({ probe: probeEntry(probe, { flashtestation: true }), other: probeEntry(probe) }),
  )
  const ask = asker(enclave)
  const provider = (await ask.env()).FLASHTESTATIONS_QUOTE_PROVIDER.replace('http://', '')
  const good = `${'ab'.repeat(20)}${keccak256('0x').slice(2)}${'00'.repeat(12)}`

  const response = await ask.bytes(`get/${provider}/${good}`)
  const { reportData } = await verifyEvidence(response.subarray(response.indexOf('\r\n\r\n') + 4), {
    trustRoot: enclave.checks.trustRoot,
    collateral: (await enclave.evidence('0x01')).collateral,
  })
  expect(reportData).toBe(`0x${good}`)
  for (const [data, status] of [
    [`${good.slice(0, -1)}1`, 403],
    [`${good.slice(0, 40)}${'00'.repeat(44)}`, 403],
    [good.slice(2), 400],
  ]) {
    expect(await ask(`get/${provider}/${data}`)).toMatch(`HTTP/1.1 ${status}`)
  }
  expect(await asker(enclave, 'other').env()).not.toHaveProperty('FLASHTESTATIONS_QUOTE_PROVIDER')
  expect(await asker(enclave, 'other')(`get/${provider}/${good}`)).toBe('ECONNREFUSED')
})

test("it gets Commit-Boost's variables, and none of the admin's routes", async () => {
  const listen = { api: probeEntry().listen.api, metrics: { address: '127.0.0.1:0', program_port: 80 } }
  const folder = folderWith({ 'cb.toml': 'chain = "Hoodi"' })
  const entry = probeEntry(probe, {
    calls: ['signer.api'],
    listen,
    files: { 'cb-config.toml': join(folder, 'cb.toml') },
  })
  const ask = asker(
    await boot(
      manifestOf({ DA_COMMIT: entry, signer: { use: 'signer', config: { chain: 'hoodi', generate_keys: 2 } } }),
    ),
    'DA_COMMIT',
  )
  const env = await ask.env()
  expect(env).toMatchObject({
    CB_MODULE_ID: 'DA_COMMIT',
    CB_METRICS_PORT: '80',
    CB_SIGNER_JWT: expect.stringMatching(/^\w{64}$/),
  })
  expect(await ask(`read/${env.CB_CONFIG}`)).toBe('chain = "Hoodi"')
  const signer = new URL(env.CB_SIGNER_URL).host
  expect(JSON.parse((await ask(`get/${signer}/signer/v1/get_pubkeys`)).split('\r\n\r\n')[1]).keys).toHaveLength(2)
  expect(await ask(`get/${signer}/record`)).toMatch('HTTP/1.1 404')
})

test('a program speaks the bus as the docs describe it, and reaches only the granted services', async () => {
  const signer = { use: 'signer', config: { chain: 'hoodi', generate_keys: 1 } }
  const ask = asker(await boot(manifestOf({ probe: probeEntry(probe, { calls: ['signer.pubkeys'] }), signer })))
  expect((await ask.env()).REDOUBT_CALLS).toBe('signer.pubkeys=1024')
  expect(decode(await ask.bytes('bus/1024'))).toEqual([
    5,
    7,
    0,
    0,
    0,
    { pubkeys: [expect.stringMatching(/^0x\w{96}$/)] },
  ])
  for (const port of [1, 1025])
    expect(decode(await ask.bytes(`bus/${port}`))).toMatchObject([6, 7, 0, 0, 0, { code: 'SERVICE_UNKNOWN' }])
})

test("the docs' service, in a program of its own, answers a module", async () => {
  const [, script] = /```js\n(.*?)```/s.exec(readFileSync(join(ROOT, 'docs/bus.md'), 'utf8'))
  const files = {
    'main.cjs': join(folderWith({ 'main.cjs': script }), 'main.cjs'),
    'cbor.cjs': join(ROOT, 'node_modules/cbor-x/dist/index.js'),
  }
  const greeter = { program: process.execPath, args: ['main.cjs'], files, services: ['greet'] }
  const enclave = await boot(manifestOf({ greeter, caller: puppet({ calls: ['greeter.greet'] }) }))
  expect(await enclave.inModule('caller', ({ bus }) => bus.call('greeter.greet', 'Hello'))).toBe('Hello, caller')
})

test('the program, a library, a file, an argument and a variable each change the workload ID, and its place does not', async () => {
  const folder = folderWith({ 'a.txt': 'a', 'lib.c': 'int answer(void) { return 42; }' })
  mkdirSync(join(folder, 'lib'))
  execFileSync('cc', ['-shared', '-fPIC', 'lib.c', '-o', 'lib/libanswer.so'], { cwd: folder })
  compileProbe(folder, ['-Wl,--no-as-needed', `-L${folder}/lib`, '-lanswer'])
  const manifestIn = (place, more) =>
    manifestOf({
      probe: probeEntry(join(place, 'probe'), {
        libraries: [join(place, 'lib')],
        files: { a: join(place, 'a.txt') },
        ...more,
      }),
    })
  const idOf = async (...args) => (await inspectManifest(manifestIn(...args))).workloadId
  expect(await asker(await boot(manifestIn(folder)))('root/8')).toBe('2')
  expect((await failureOf(idOf(folder, { libraries: [] }))).message).toMatch(/probe needs libanswer\.so.*`libraries`/)

  const ids = [await idOf(folder), await idOf(folder, { args: ['81'] }), await idOf(folder, { env: { A: '1' } })]
  const elsewhere = folderWith()
  cpSync(folder, elsewhere, { recursive: true })
  chmodSync(join(elsewhere, 'probe'), 0o400)
  expect(await idOf(elsewhere)).toBe(ids[0])
  for (const file of ['probe', 'lib/libanswer.so', 'a.txt']) {
    appendFileSync(join(folder, file), '\0')
    ids.push(await idOf(folder))
  }
  expect(new Set(ids).size).toBe(6)
})

test('it inherits no socket that its setup left with the warden, and gets its measured libc whatever its run path says', async () => {
  const target = await tcpServer((socket) => Object.assign(socket, { allowHalfOpen: true }).write('open'))
  const program = compileProbe(folderWith(), [
    '-Wl,--disable-new-dtags,-rpath,/lib/x86_64-linux-gnu:/usr/lib/x86_64-linux-gnu',
  ])
  const ask = asker(
    await boot(manifestOf({ probe: probeEntry(program, { connect: [target], setup: ['get', target] }) })),
  )
  expect([await ask('inherited'), await ask('libc')]).toEqual(['0', '/module/.redoubt/lib/libc.so.6'])
})

test('all that a program wrote before it exited reaches a slow client', async () => {
  const listen = { api: { address: '127.0.0.1:0', program_port: 80 } }
  const { endpoints, logs } = await boot(manifestOf({ probe: probeEntry(probe, { listen }) }))
  const socket = connect(Number(new URL(endpoints['probe.api']).port), '127.0.0.1')
  socket.write('GET /last/256 HTTP/1.0\r\n\r\n')
  let bytes = 0
  for await (const chunk of socket) bytes += await sleep(2, chunk.length)
  expect(bytes).toBe(256 * 65_536)
  await eventually(() => expect(logs.map(({ msg }) => msg)).toContain('The program exited with code 0'))
})

test('silent connections use up neither the descriptors of a warden nor those of its program', async () => {
  const outside = await webServer()
  const listen = { api: { address: '127.0.0.1:0', program_port: 80 } }
  const entry = probeEntry(probe, { listen, connect: [`127.0.0.1:${outside.port}`] })
  const { endpoints } = await runHost(manifestFile(manifestOf({ probe: entry })), withOpenFiles(256))
  const silent = await dialMany(endpoints['probe.api'], 300)
  const answer = await fetch(`${endpoints['probe.api']}/get/127.0.0.1:${outside.port}`)
  expect(await answer.text()).toContain('outside 1')
  await silent[0].gone
})

test('a static program runs, and redoubt/testing starts one', async () => {
  const file = manifestFile(
    manifestOf({
      probe: {
        program: compileProbe(folderWith(), ['-static']),
        args: ['8080'],
        listen: { api: { address: '0.0.0.0:8080' } },
      },
    }),
  )
  const module = await startModule(file)
  onTestFinished(module.close)
  expect(await (await module.fetch('api', '/root/64')).text()).toBe('4')
})

test.each([
  [{ args: [] }, {}, /probe failed to start: The program exited with code 3 before it came to listen on port 80/],
  [{ setup: ['a', 'b'] }, {}, /probe failed to start: With its setup arguments, the program exited with code 3/],
  [{ args: ['81'], start_seconds: 2 }, {}, /probe.*2 s.*program_port/],
  [{ args: [], listen: {} }, {}, /probe failed to start: The program exited with code 3/],
  [{}, { sandbox: false }, /probe failed to start: A program runs only in the sandbox/],
])('a program that cannot start says why: %j', async (entry, options, message) => {
  const starting = startEnclave(manifestOf({ probe: probeEntry(probe, entry) }), {
    platform: 'sim-tdx',
    log: { write() {} },
    ...options,
  })
  expect((await failureOf(starting)).message).toMatch(message)
})

test('an internal listener joins two programs without the parent', async () => {
  const address = `127.0.0.1:${await freePort()}`
  const parent = await startParent({ listen: `unix:${join(folderWith(), 'socket')}`, log: { write() {} } })
  onTestFinished(parent.close)
  const node = { program: probe, args: ['80'], listen: { rpc: { address, internal: true, program_port: 80 } } }
  const enclave = await boot(manifestOf({ node, probe: probeEntry(probe, { connect: [address] }) }), {
    parent: parent.listen,
  })
  // The probe keeps a connection open, so this asks it to leave.
  expect(await asker(enclave)(`get/${address}/exit/0`)).toBe('')
  await eventually(() =>
    expect(enclave.logs).toContainEqual(
      expect.objectContaining({ module: 'node', msg: 'The program exited with code 0' }),
    ),
  )
})

test("another module's service named api is not taken for the signer's, and a rule against signing covers the signer's", async () => {
  const source = join(
    folderWith({ 'm.js': "export default { name: 'm', start() {}, services: { api() {} } }" }),
    'm.js',
  )
  const vault = { use: 'signer', config: { chain: 'hoodi', generate_keys: 1 } }
  const enclave = await boot(
    manifestOf({ probe: probeEntry(probe, { calls: ['oracle.api', 'vault.api'] }), oracle: { source }, vault }),
  )
  const ask = asker(enclave)
  expect(await ask(`get/${new URL((await ask.env()).CB_SIGNER_URL).host}/signer/v1/get_pubkeys`)).toContain(
    '"consensus"',
  )
  for (const never of [{ calls: ['vault.sign'] }, { program: true }]) {
    const policy = { format: 1, modules: { probe: { never } } }
    expect((await failureOf(attestEndpoint(enclave.endpoints.control, { ...enclave.checks, policy }))).code).toBe(
      'MODULE_RULE',
    )
  }
})
