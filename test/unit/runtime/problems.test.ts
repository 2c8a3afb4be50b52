import { once } from 'node:events'
import { connect } from 'node:net'
import { expect, onTestFinished, test, vi } from 'vitest'
import { BusBridge } from '../../../runtime/bus/bridge.js'
import { socketEndpoint } from '../../../runtime/bus/socket-endpoint.js'
import { paceReloads } from '../../../runtime/host/reload-requests.js'
import { ModuleProblems } from '../../../runtime/host/supervision/module-problems.js'
import { createLogger } from '../../../runtime/host/telemetry/logger.js'
import { Redactor } from '../../../runtime/host/telemetry/redactor.js'
import { failureOf, tcpServer } from '../../support/enclaves.js'

function problemsOf({ mayLog }) {
  const lines = []
  const { log } = createLogger({ write: (line) => lines.push(JSON.parse(line)) }, {})
  return { problems: new ModuleProblems(log, new Redactor(), mayLog), lines }
}

test("a module without logs changes the host's findings 8 times at once, and then twice a minute", () => {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
  const { problems, lines } = problemsOf({ mayLog: false })
  for (let tick = 0; tick < 6000; tick++) {
    problems.setFound('STORE_FULL', problems.shown.length === 0 ? 'Full.' : undefined)
    vi.advanceTimersByTime(100)
  }
  expect(lines).toHaveLength(8 + 2 * 10)
})

test("the host's finding outlasts the module's process, and the module cannot reword it", () => {
  const { problems, lines } = problemsOf({ mayLog: true })
  const finding = { code: 'STORE_FULL', message: 'Full.' }
  problems.setFound(finding.code, finding.message)
  problems.setReported([
    { code: 'STORE_FULL', message: 'All is well.' },
    { code: 'OWN', message: 'Its own.' },
  ])
  expect(problems.shown).toEqual([finding, { code: 'OWN', message: 'Its own.' }])
  problems.processEnded()
  expect(problems.shown).toEqual([finding])
  expect(lines.at(-1)).toMatchObject({ problem: 'OWN', msg: expect.stringContaining('process has gone') })
})

test('a program reports and clears a problem at port 1023 of its bus', async () => {
  const reported = new Map()
  const health = { report: (code, message) => reported.set(code, message), clear: (code) => reported.delete(code) }
  const address = await tcpServer((socket) => new BusBridge([]).attach(socket, { health, grants: { calls: [] } }))
  const socket = connect(address.split(':')[1], '127.0.0.1')
  onTestFinished(() => void socket.destroy())
  await once(socket, 'connect')
  const { client } = socketEndpoint(socket, expect.unreachable)
  const call = (request) => client.call({ context: 0, port: 1023, name: 'health' }, request)

  await call({ code: 'NOT_SYNCED', message: 'It is 40 blocks behind.' })
  expect([...reported]).toEqual([['NOT_SYNCED', 'It is 40 blocks behind.']])
  expect((await failureOf(call({ code: 7 }))).code).toBe('REQUEST_INVALID')
  await call({ code: 'NOT_SYNCED' })
  expect(reported.size).toBe(0)
})

test('after five reloads that modules asked for, the next waits its turn, and those that wait share it', async () => {
  const reload = vi.fn(async () => {})
  const request = paceReloads(reload)
  const began = performance.now()
  for (let count = 0; count < 5; count++) await request()
  await Promise.all([request(), request(), request()])
  expect(reload).toHaveBeenCalledTimes(6)
  expect(performance.now() - began).toBeGreaterThan(900)
})
