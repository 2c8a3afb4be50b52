import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { connectAttested, createTdxSimulator } from 'redoubt/attestation'
import { expect, test } from 'vitest'
import { redoubt } from '../../support/commands.js'
import { boot, failureOf, manifestOf, puppet } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'

const urlOf = (file) => JSON.stringify(pathToFileURL(join(ROOT, 'dist', file)).href)
const runProgram = (code) =>
  redoubt([join(folderWith({ 'program.mjs': code }), 'program.mjs')], { command: [process.execPath] })

test('two enclaves run in one program, and closing one leaves the other', async () => {
  const [one, two] = await Promise.all([1, 2].map((n) => boot(manifestOf({ m: puppet({ config: { n } }) }))))
  expect(one.workloadId).not.toBe(two.workloadId)
  expect((await failureOf(connectAttested(one.endpoints.control, two.checks))).code).toBe('ROOT_UNTRUSTED')
  await Promise.all([one.close(), one.close()])
  expect((await failureOf(one.fetch('/health'))).code).toBe('CONNECTION_FAILED')
  expect(await two.inModule('m', ({ settings }) => settings.n)).toBe(2)
  expect((await two.fetch('/health')).status).toBe(200)
})

test('an enclave adds no handler to the process, and after close() leaves nothing that keeps it alive', async () => {
  const result = await runProgram(`
    const handlers = () => process.eventNames().map((name) => [String(name), process.listenerCount(name)])
    const before = handlers()
    const { startEnclave } = await import(${urlOf('index.js')})
    const manifest = ${JSON.stringify(manifestOf({ m: puppet({ store: true }) }))}
    const enclave = await startEnclave(manifest, { platform: 'sim-tdx', log: { write() {} } })
    const during = handlers()
    await enclave.close()
    console.log(JSON.stringify({ before, during }))
    process.exitCode = 42
  `)
  expect([result.code, result.stderr]).toEqual([42, ''])
  expect(result.json().during).toEqual(result.json().before)
})

test('verifying loads no native code', async () => {
  const result = await runProgram(`
    process.dlopen = () => { throw new Error('native code') }
    const { createTdxSimulator, verifyEvidence } = await import(${urlOf('attestation.js')})
    const simulator = createTdxSimulator()
    const quote = await simulator.quote(new Uint8Array(64))
    console.log((await verifyEvidence(quote, { ...simulator.endorsements(), trustRoot: simulator.trustRoot })).ok)
  `)
  expect(result.stdout).toBe('true\n')
})

test('a flood of challenges is refused by its limit, while an established connection goes on', async () => {
  const listen = { api: { address: '127.0.0.1:0', tls: 'attested' } }
  const simulator = createTdxSimulator()
  let stall = Promise.resolve()
  const platform = { ...simulator, quote: (data) => stall.then(() => simulator.quote(data)) }
  const enclave = await boot(manifestOf({ m: puppet({ listen }) }), { platform })
  await enclave.inModule('m', ({ network }) => network.listen('api', (socket) => socket.pipe(socket)))
  const { socket } = await connectAttested(enclave.endpoints['m.api'], enclave.checks)

  let release = () => {}
  stall = new Promise((resolve) => {
    release = resolve
  })
  const flood = Array.from({ length: 100 }, () => enclave.fetch('/v1/evidence?nonce=01').catch((error) => error))
  expect((await Promise.race(flood)).code).toBe('CONNECTION_CLOSED')
  socket.write('still served')
  expect(String((await socket[Symbol.asyncIterator]().next()).value)).toBe('still served')
  socket.destroy()
  release()
  expect((await Promise.all(flood)).filter(({ status }) => status === 200).length).toBeGreaterThan(0)
  expect((await enclave.fetch('/metrics')).text).toContain(
    'redoubt_connections_refused_total{listener="control",code="QUOTE_QUEUE_FULL"}',
  )
})
