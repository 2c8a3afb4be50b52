import { afterAll, beforeAll, expect, test } from 'vitest'
import { eventually, manifestOf, open, puppet } from '../../support/enclaves.js'

let host
beforeAll(async () => {
  host = await open(manifestOf({ talker: puppet({ logs: true, secrets: ['key'] }), mute: puppet({ logs: false }) }))
})
afterAll(() => host.close())

const problemsOf = (name) => host.health().modules[name].problems
const linesAbout = (code) => host.logs.filter(({ problem }) => problem === code).map(({ level }) => level)

test('a problem shows in health, in a gauge and once in the log, until it is cleared', async () => {
  await host.inModule('talker', ({ health }) => {
    for (let count = 0; count < 1000; count++) health.report('NO_EVENTS', `None for ${count} s`)
  })
  await eventually(() => expect(problemsOf('talker')).toEqual([{ code: 'NO_EVENTS', message: 'None for 999 s' }]))
  const degraded = await host.fetch('/health')
  expect(degraded.status).toBe(503)
  expect(degraded.json()).toMatchObject({ ok: false, status: 'degraded', modules: { talker: { state: 'running' } } })
  expect((await host.fetch('/health?check=running')).status).toBe(200)
  expect((await host.fetch('/metrics')).text).toContain('redoubt_module_problem{module="talker",code="NO_EVENTS"} 1')

  await host.inModule('talker', ({ health }) => health.clear('NO_EVENTS'))
  await eventually(() => expect(host.health().ok).toBe(true))
  expect(host.health().modules.talker).not.toHaveProperty('problems')
  expect((await host.fetch('/metrics')).text).not.toContain('NO_EVENTS')
  expect(linesAbout('NO_EVENTS')).toEqual(['warn', 'info'])
})
