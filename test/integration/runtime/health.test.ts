import { join } from 'node:path'
import { startModule } from 'redoubt/testing'
import { expect, onTestFinished, test } from 'vitest'
import { eventually, manifestOf, puppet, sharedEnclave } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const host = sharedEnclave(manifestOf({ talker: puppet({ secrets: ['key'] }) }))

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

test('its text is masked, escaped and cut, only so many are shown, and all end with the process', async () => {
  await host.provision({ 'talker.key': 'a-private-token' })
  await host.inModule('talker', ({ health }) => {
    health.report('a-private-token', 'one\n\x1b[2J a-private-token')
    health.report('C'.repeat(100), `${'x'.repeat(495)}a-private-token${'y'.repeat(5000)}`)
    for (let count = 0; count < 100; count++) health.report(`MORE_${count}`, 'more')
  })
  await eventually(() => expect(problemsOf('talker')).toHaveLength(16))
  expect(problemsOf('talker').slice(0, 2)).toEqual([
    { code: '[redacted]', message: 'one\\n\\u001b[2J [redacted]' },
    { code: 'C'.repeat(64), message: 'x'.repeat(495) },
  ])

  process.kill(host.starts('talker')[0].pid, 'SIGKILL')
  await eventually(() => expect(host.health()).toMatchObject({ ok: true, modules: { talker: { restarts: 1 } } }))
  expect(linesAbout('MORE_0')).toEqual(['warn', 'info'])
})

test('a module that flaps cannot fill the log, and its last word is shown', async () => {
  const began = Date.now()
  await host.inModule('talker', async ({ health, attestation }) => {
    for (let count = 0; count < 1000; count++) {
      if (count % 2 === 0) health.report('FLAPPING', 'again')
      else health.clear('FLAPPING')
      // A call to the host, so that each change has crossed the bus before the next.
      await attestation.seed()
    }
    health.report('SETTLED', 'at last')
  })
  await eventually(() => expect(problemsOf('talker')).toEqual([{ code: 'SETTLED', message: 'at last' }]))
  expect(linesAbout('FLAPPING').length).toBeLessThanOrEqual(21 + (Date.now() - began) / 1000)
})

test('a problem from the start is there when the enclave is up, and does not hold the start up', async () => {
  const code = "export default { name: 'm', start: ({ health }) => health.report('NO_FORK', 'It lacks Gloas.') }"
  const module = await startModule(join(folderWith({ 'm.js': code }), 'm.js'))
  onTestFinished(module.close)
  expect(module.enclave.health()).toMatchObject({
    status: 'degraded',
    modules: { m: { state: 'running', waitingFor: [], problems: [{ code: 'NO_FORK', message: 'It lacks Gloas.' }] } },
  })
})
