// A ClickHouse server of the test's own, on loopback.
import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { eventually } from './enclaves.js'
import { folderWith } from './folders.js'
import { freePort } from './free-port.js'

const PASSWORD = 'p@ss word'
const USERS = `<yandex><profiles><default/></profiles><quotas><default/></quotas><users><default>
<password>${PASSWORD}</password><networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota>
</default></users></yandex>`

export async function clickHouse() {
  const port = await freePort()
  const config = `<yandex><logger><console>1</console><level>error</level></logger><listen_host>127.0.0.1</listen_host>
<http_port>${port}</http_port><path>./</path><users_config>users.xml</users_config><mark_cache_size>5368709120</mark_cache_size></yandex>`
  const cwd = folderWith({ 'config.xml': config, 'users.xml': USERS })
  const headers = { authorization: `Basic ${btoa(`default:${PASSWORD}`)}` }
  let server: ChildProcess
  const query = async (sql) => {
    const response = await fetch(`http://127.0.0.1:${port}`, { method: 'POST', headers, body: sql })
    if (!response.ok) throw new Error(await response.text())
    return response.text()
  }
  const start = async () => {
    const env = { PATH: `${process.env.PATH}:/usr/sbin`, CLICKHOUSE_WATCHDOG_ENABLE: '0' }
    server = spawn('clickhouse-server', ['--config-file', join(cwd, 'config.xml')], { cwd, env, stdio: 'ignore' })
    await once(server, 'spawn')
    await eventually(() => query('SELECT 1'))
  }
  const kill = async () => server.kill('SIGKILL') && once(server, 'exit')
  onTestFinished(kill)
  await start()
  const rows = async (sql) => JSON.parse(await query(`${sql} FORMAT JSON`)).data
  return { port, login: `default:${encodeURIComponent(PASSWORD)}`, query, rows, start, kill }
}
