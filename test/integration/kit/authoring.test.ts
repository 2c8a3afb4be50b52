// What a module's code can count on: ordinary clients, contracts, proofs, and errors that lead to the cause.
import { once } from 'node:events'
import { symlinkSync } from 'node:fs'
import { createServer } from 'node:http'
import { createServer as createHttpsServer } from 'node:https'
import { join } from 'node:path'
import { verifyModuleKey, verifyStatement } from 'redoubt/attestation'
import { startModule } from 'redoubt/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { issueListenerCertificate } from '../../../attestation/tls/listener-certificate.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { manifestFile, redoubt } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'

function project(files) {
  const folder = folderWith(files)
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'))
  return folder
}

async function start(source, options, files = {}) {
  const module = await startModule(join(project({ 'm.ts': source, ...files }), 'm.ts'), options)
  onTestFinished(module.close)
  return module
}

async function listening(server) {
  onTestFinished(() => void server.close().closeAllConnections())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `127.0.0.1:${server.address().port}`
}

describe('ordinary clients', () => {
  const CLIENTS = `
    import { once } from 'node:events'
    import https from 'node:https'
    import { text } from 'node:stream/consumers'
    import { createPublicClient, http, webSocket } from 'viem'
    import WebSocket from 'ws'
    const coded = (run) => (request) => run(request).catch(({ message }) => ({ failed: message }))
    export default { name: 'clients', start() {}, services: {
      fetch: coded(async (url) => (await fetch(url, { method: 'POST', body: '{"id":1}' })).json()),
      viem: coded((url) => createPublicClient({ transport: (url.startsWith('ws') ? webSocket : http)(url, { retryCount: 0 }) }).getChainId()),
      ws: coded(async (url) => {
        const socket = new WebSocket(url)
        await once(socket, 'open')
        socket.send('{"id":2}')
        return JSON.parse(await once(socket, 'message').then(([data]) => data))
      }),
      https: coded(async ([url, ca]) => text((await once(https.get(url, { ca }), 'response'))[0])),
    } }`
  const serves = ['fetch', 'viem', 'ws', 'https']
  const answer = (body) => JSON.stringify({ jsonrpc: '2.0', id: JSON.parse(body).id, result: '0x539' })
  const node = () => {
    const server = createServer(async (request, response) =>
      response.setHeader('content-type', 'application/json').end(answer((await request.toArray()).join(''))),
    )
    new WebSocketServer({ server }).on('connection', (socket) =>
      socket.on('message', (data) => socket.send(answer(data))),
    )
    return listening(server)
  }

  test('fetch, viem and ws reach what is granted, and name the grant for what is not', async () => {
    const [granted, other] = [await node(), await node()]
    const { bus } = await start(CLIENTS, { serves, connect: [granted] })
    const calls = (target) => [
      ['fetch', `http://${target}`],
      ['viem', `http://${target}`],
      ['viem', `ws://${target}`],
      ['ws', `ws://${target}`],
    ]
    const outcomes = (list) => Promise.all(list.map(([service, url]) => bus.call(`m.${service}`, url)))
    expect(await outcomes(calls(granted))).toMatchObject([{ id: 1 }, 1337, 1337, { id: 2 }])
    const refusal = { failed: expect.stringContaining(`may not connect to ${other}. Add it to connect in [modules.m]`) }
    expect(await outcomes(calls(other).toSpliced(2, 1))).toEqual([refusal, refusal, refusal])
    expect((await outcomes(Array(200).fill(['fetch', `http://${granted}`]))).filter(({ id }) => id === 1)).toHaveLength(
      200,
    )
  })

  test('TLS ends in the module, which checks the certificate against the name that it asked for', async () => {
    const { der, privateKey } = issueListenerCertificate('server', ['localhost'])
    const [key, cert] = [privateKey.export({ format: 'pem', type: 'pkcs8' }), toPem(der)]
    const { port } = new URL(
      `http://${await listening(createHttpsServer({ key, cert }, (_, response) => response.end('secure')))}`,
    )
    const { bus } = await start(CLIENTS, { serves, connect: [`localhost:${port}`, `127.0.0.1:${port}`] })
    expect(await bus.call('m.https', [`https://localhost:${port}`, cert])).toBe('secure')
    expect((await bus.call('m.https', [`https://127.0.0.1:${port}`, cert])).failed).toMatch(/does not match/)
    expect((await bus.call('m.https', [`https://localhost:${port}`])).failed).toMatch(/self.signed/)
    expect((await bus.call('m.fetch', `https://localhost:${port}`)).failed).toBe('fetch failed')
  })
})

test('what the sandbox forbids fails at the first call with the grant to add', async () => {
  const enclave = await boot(manifestOf({ m: puppet() }))
  const messages = await enclave.inModule('m', async ({ require }) => {
    const { once } = require('node:events')
    const attempts = [
      () => require('node:fs').writeFileSync('a', 'b'),
      () => require('node:fs/promises').mkdir('/tmp/a'),
      () => require('node:child_process').execSync('ls'),
      () => once(require('node:child_process').spawn('ls'), 'spawn'),
      () => once(require('node:http').createServer().listen(8080), 'listening'),
      () => fetch('http://127.0.0.1:4000'),
      () => require('node:dns/promises').lookup('relay.invalid'),
      () => once(require('node:dgram').createSocket('udp4').bind(), 'listening'),
    ]
    return Promise.all(
      attempts
        .map(async (attempt) => attempt())
        .map((outcome) =>
          outcome.then(
            () => 'allowed',
            ({ message }) => message,
          ),
        ),
    )
  })
  const grants = [
    'store = true',
    'store = true',
    'program = ',
    'program = ',
    'listen.<name>',
    'to connect in',
    'connect = ',
    'connect = ',
  ]
  expect(messages).toEqual(grants.map((grant) => expect.stringContaining(grant)))
})

describe('a contract', () => {
  const files = {
    'contract.ts': `import { defineContract } from 'redoubt/module'
      import * as z from 'zod'
      export const counter = defineContract({
        add: { request: z.object({ amount: z.int().default(1) }), reply: z.int() },
        upTo: { request: z.int(), items: z.int().max(2) },
      })`,
  }
  const provider = (services) => `import { counter } from './contract.js'
    let total = 0
    export default { name: 'counter', contract: counter, start() {}, services: { ${services} } }`

  test('is checked at the provider, both ways', async () => {
    const services =
      'add: ({ amount }) => (amount === 13 ? "unlucky" : (total += amount)), async *upTo(last) { for (let n = 0; n <= last; n++) yield n }'
    const { bus } = await start(provider(services), { serves: ['add', 'upTo'] }, files)
    expect([await bus.call('m.add', { amount: 2 }), await bus.call('m.add', {})]).toEqual([2, 3])
    expect(await failureOf(bus.call('m.add', { amount: '2' }))).toMatchObject({
      code: 'REQUEST_INVALID',
      message: expect.stringMatching(/^add's request.amount: /),
    })
    expect((await failureOf(bus.call('m.add', { amount: 13 }))).code).toBe('REPLY_INVALID')
    const seen = []
    const read = async () => {
      for await (const item of bus.stream('m.upTo', 5)) seen.push(item)
    }
    expect([(await failureOf(read())).code, seen]).toEqual(['REPLY_INVALID', [0, 1, 2]])
  })

  test('is checked at the caller, which does not trust the provider', async () => {
    const caller = `import { clientOf } from 'redoubt/module'
      import { counter } from './contract.js'
      export default { name: 'caller', start() {}, services: { go: (amount, { context }) => clientOf(counter, context.bus, 'counter').add({ amount }) } }`
    const { bus } = await start(
      caller,
      { serves: ['go'], standIns: { counter: { add: ({ amount }) => amount / 2 } } },
      files,
    )
    expect(await bus.call('m.go', 4)).toBe(2)
    expect(await failureOf(bus.call('m.go', 3))).toMatchObject({
      code: 'REPLY_INVALID',
      message: expect.stringContaining("counter.add's reply"),
    })
  })

  test('that a module does not keep stops its start', async () => {
    expect((await failureOf(start(provider('add() {}'), {}, files))).message).toMatch(
      /m failed to start: Its contract has "upTo"/,
    )
  })
})

test('a statement and a key verify as that module’s, in that enclave, and as nothing else', async () => {
  const enclave = await boot(manifestOf({ ann: puppet(), bob: puppet() }))
  const prove = async ({ attestation }) =>
    JSON.stringify([
      await attestation.proveStatement(Buffer.from('I promise')),
      await attestation.proveKey({ algorithm: 'ed25519', publicKey: Buffer.of(1, 2), challenge: Buffer.of(9) }),
    ])
  const [statement, key] = JSON.parse(await enclave.inModule('ann', prove))
  const checks = { ...enclave.checks, module: 'ann' }
  expect(String((await verifyStatement(statement, checks)).data)).toBe('I promise')
  expect((await verifyModuleKey(key, { ...checks, algorithm: 'ed25519', challenge: '0x09' })).publicKey).toEqual(
    Buffer.of(1, 2),
  )

  const refusals = [
    verifyStatement({ ...statement, data: '0x00' }, checks),
    verifyStatement(statement, { ...checks, module: 'bob' }),
    verifyStatement({ ...statement, module: 'bob' }, { ...checks, module: 'bob' }),
    verifyStatement({ ...key, data: key.publicKey }, checks),
    verifyModuleKey({ ...key, publicKey: '0x0103' }, checks),
    verifyModuleKey({ ...key, algorithm: 'bls' }, checks),
    verifyModuleKey(key, { ...checks, algorithm: 'bls' }),
    verifyModuleKey(key, { ...checks, challenge: '0x08' }),
    verifyStatement(statement, { ...checks, workloadId: `0x${'00'.repeat(32)}` }),
    verifyStatement(statement, { ...checks, workloadId: undefined }),
    verifyStatement({ ...statement, format: 2 }, checks),
  ]
  expect((await Promise.all(refusals.map(failureOf))).map(({ code }) => code)).toEqual([
    ...Array(8).fill('BINDING_MISMATCH'),
    ...['WORKLOAD_MISMATCH', 'MODULES_UNPROVEN', 'EVIDENCE_MALFORMED'],
  ])
})

test("stack traces point at the author's lines, also in a built folder", async () => {
  const folder = project({
    'module.ts':
      "import 'ws'\nimport { fail } from './lib/fail.js'\n\nexport default { name: 'm', start() {}, services: { go: () => fail() } }\n",
    'lib/fail.ts':
      "type Unused = { a: 1 }\n// A comment\n\nexport function fail(): never {\n  throw new Error('Broken')\n}\n",
  })
  await redoubt(['module', 'build', folder])
  for (const source of ['module.ts', 'dist']) {
    const module = await startModule(join(folder, source), { name: 'm', serves: ['go'] })
    onTestFinished(module.close)
    expect((await failureOf(module.bus.call('m.go'))).code).toBe('SERVICE_FAILED')
    await eventually(() =>
      expect(JSON.stringify(module.logs)).toMatch(new RegExp(`${folder}/lib/fail.ts:5:9.*${folder}/module.ts:4:`)),
    )
  }
})

describe('one message names the module and the cause', () => {
  const fine = "export default { name: 'x', start() {}, services: { ping() {} } }"
  test.each([
    [
      'throws at start',
      { 'a.ts': "export default {\n  name: 'a',\n  start() { throw new Error('No luck') },\n}" },
      {},
      /^The module alpha failed to start: No luck \(at \S+a\.ts:3:\d+\)$/,
    ],
    [
      'has a syntax error',
      { 'a.ts': 'export default {\n  name: "a"\n  start() {} }' },
      {},
      /modules\.alpha\.source cannot be loaded: a\.ts, line 3: Expected "}" but found "start"/,
    ],
    ['lacks a secret', {}, { secrets: ['api-key'] }, /^"alpha\.api-key" is missing\. Put it in the file/],
    [
      'calls a missing service',
      {},
      { calls: ['beta.pong'] },
      /beta failed to start: It has no service "pong", which the calls of alpha name\. It offers ping/,
    ],
    ['calls a missing module', {}, { calls: ['betta.ping'] }, /modules\.alpha\.calls .*"betta.*beta/],
    ['forms a cycle', {}, { calls: ['beta.ping'] }, /alpha → beta → alpha/, { calls: ['alpha.ping'] }],
  ])('when one %s', async (_, files, alpha, message, beta = {}) => {
    const modules = { alpha: { source: './a.ts', ...alpha }, beta: { source: './b.ts', ...beta } }
    const result = await redoubt([
      'run',
      manifestFile(manifestOf(modules), { 'a.ts': fine, 'b.ts': fine, ...files }),
      '--platform',
      'none',
      '--json',
    ])
    expect([result.code, result.json().error.message.split('\n')]).toEqual([1, [expect.stringMatching(message)]])
  })
})
