// The two servers that run outside an enclave, under a low limit on open files.
import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { runUntilReady } from '../../support/commands.js'
import { boot, manifestOf } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'

const command = ['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh', process.execPath, join(ROOT, 'dist/cli.js')]

async function crowd(url) {
  const options = { port: new URL(url).port, host: '127.0.0.1', localAddress: '127.0.0.2' }
  const silent = Array.from({ length: 200 }, () => connect(options).on('error', () => {}))
  onTestFinished(() => silent.map((socket) => socket.destroy()))
  await Promise.all(silent.map((socket) => once(socket, 'connect')))
}

test("silent connections to the parent's metrics port keep nobody else out", async () => {
  const folder = folderWith()
  const flags = ['--listen', `unix:${folder}/parent`, '--state', folder, '--metrics', '127.0.0.1:0', '--json']
  const { endpoints } = await runUntilReady(['parent', ...flags], { command })
  await crowd(endpoints.metrics)
  expect(await (await fetch(`${endpoints.metrics}/metrics`)).text()).toContain('redoubt_parent_enclave_up 0')
})

test('silent connections to the proxy keep nobody else out, nor it from the enclave', async () => {
  const { endpoints, workloadId, trustRoot } = await boot(manifestOf({}))
  const flags = [
    '--listen',
    '127.0.0.1:0',
    '--workload-id',
    workloadId,
    '--trust-root',
    trustRoot,
    '--offline',
    '--json',
  ]
  const { ready } = await runUntilReady(['proxy', endpoints.control, ...flags], { command })
  await crowd(ready.endpoints.proxy)
  expect(await (await fetch(`${ready.endpoints.proxy}/health`)).json()).toMatchObject({ ok: true })
})
