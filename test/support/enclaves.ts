import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { request } from 'node:http'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { buffer, text } from 'node:stream/consumers'
import { deserialize, serialize } from 'node:v8'
import { provision, startEnclave } from 'redoubt'
import { connectAttested } from 'redoubt/attestation'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { afterAll, beforeAll, onTestFinished } from 'vitest'
import { folderWith, ROOT } from './folders.js'

export { eventually, failureOf } from './waiting.js'

export const operatorKey = generatePrivateKey()
export const operator = privateKeyToAccount(operatorKey)

export const PUPPET_SOURCE = join(ROOT, 'test/support/puppet-module.js')

/** A manifest entry for a module that runs whatever a test sends it. */
export function puppet({ listen, ...entry } = {}) {
  return { source: PUPPET_SOURCE, listen: { puppet: { address: '127.0.0.1:0' }, ...listen }, ...entry }
}

export function manifestOf(modules, rest = {}) {
  return { name: 'test', operators: [operator.address], control: { listen: '127.0.0.1:0' }, modules, ...rest }
}

/** What a test does with an enclave, whether it runs in this process or as a command. */
export function driverFor({ endpoints, workloadId, trustRoot }, logs) {
  const checks = trustRoot && { workloadId, trustRoot: readFileSync(trustRoot) }
  return {
    checks,
    logs,
    /** Runs `action` inside a puppet. It is sent as text, so it can use only its arguments. */
    async inModule(name, action, argument) {
      const sent = request(endpoints[`${name}.puppet`], { method: 'POST', agent: false })
      const [response] = await once(sent.end(serialize({ source: String(action), argument })), 'response')
      const { value, error } = deserialize(await buffer(response))
      if (error) throw Object.assign(new Error(error.message), { code: error.code })
      return value
    },
    /** One HTTP request over attested TLS. */
    async fetch(path, { listener = 'control', body, ...options } = {}) {
      const { socket } = await connectAttested(endpoints[listener], checks)
      const [response] = await once(request({ path, createConnection: () => socket, ...options }).end(body), 'response')
      const answer = await text(response)
      socket.destroy()
      return { status: response.statusCode, text: answer, json: () => JSON.parse(answer) }
    },
    provision: (values, options) =>
      provision(endpoints.control, { ...checks, operator: operatorKey, values, ...options }),
    /** The log lines of each start of a module, with its process ID. */
    starts: (name) => logs.filter((line) => line.module === name && line.msg === 'Started'),
  }
}

/** A simulated enclave in this process. The caller closes it. */
export async function open(manifest, options = {}) {
  const logs = []
  const log = { write: (line) => logs.push(JSON.parse(line)) }
  const enclave = await startEnclave(manifest, { platform: 'sim-tdx', log, ...options })
  return { ...enclave, ...driverFor(enclave, logs) }
}

/** The same, closed when the test ends. */
export async function boot(manifest, options) {
  // The default for an object would be in the checkout, and shared between tests.
  const state = (manifest.store?.key === 'operator' || manifest.fleet) && !options?.parent && { state: folderWith() }
  const enclave = await open(manifest, { ...state, ...options })
  onTestFinished(() => enclave.close())
  return enclave
}

/** One enclave for all the tests of a file or a suite. The object is filled in before the first of them. */
export function sharedEnclave(manifest, options) {
  const enclave = {}
  beforeAll(async () => void Object.assign(enclave, await open(manifest, options)))
  afterAll(() => enclave.close?.())
  return enclave
}

/** A TCP server of the test's own, on a free loopback port. */
export async function tcpServer(onConnection) {
  const server = createServer((socket) => onConnection(socket.on('error', () => {}))).listen(0, '127.0.0.1')
  onTestFinished(() => void server.close())
  await once(server, 'listening')
  return `127.0.0.1:${server.address().port}`
}

export function isAlive(pid) {
  try {
    return !/^State:\s*Z/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'))
  } catch {
    return false
  }
}
