import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fromCommitBoost } from 'redoubt'
import { stringify } from 'smol-toml'
import { expect, test } from 'vitest'
import { CHAIN, makeBlock, PROPOSER } from '../../support/builder-messages.js'
import { redoubt, runHost } from '../../support/commands.js'
import { boot, eventually, failureOf, operator, operatorKey } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { makeKeystore } from '../../support/keystores.js'
import { pbsClient, startRelay } from '../../support/relays.js'
import { signerApi } from '../../support/signer-api.js'

const KEYS = '/signer/v1/get_pubkeys'
const env = { CB_JWTS: 'DA_COMMIT=first', CB_SIGNER_ADMIN_JWT: 'second' }
const key = await makeKeystore()

/** A Commit-Boost file with Teku's keys beside it. `write` saves it with changes. */
function deployment(url = `http://${PROPOSER}@127.0.0.1:1`) {
  const folder = folderWith()
  for (const [name, content] of [
    ['keys/a.json', JSON.stringify(key.keystore)],
    ['secrets/a.txt', `${key.password}\n`],
  ]) {
    mkdirSync(join(folder, name, '..'))
    writeFileSync(join(folder, name), content)
  }
  const { deneb_fork_slot: _, electra_fork_slot: __, gloas_fork_slot: ___, ...chain } = CHAIN
  const content = {
    chain: { ...chain, slot_time_secs: 12 },
    pbs: { docker_image: 'pbs:latest', port: 0, timeout_get_header_ms: 20_000 },
    relays: [{ id: 'one', url, headers: { 'X-Api-Key': 'a-private-token' } }],
    signer: { port: 0, local: { loader: { format: 'teku', keys_path: 'keys', secrets_path: 'secrets' } } },
    modules: [
      { id: 'DA_COMMIT', type: 'commit', signing_id: `0x${'6a'.repeat(32)}`, docker_image: 'da', sleep_secs: 5 },
    ],
    metrics: { start_port: 0 },
  }
  const file = join(folder, 'cb-config.toml')
  const write = (changes) => writeFileSync(file, stringify({ ...content, ...changes }))
  write({})
  return { folder, file, content, write }
}

test('a Commit-Boost file runs PBS and the signer, warns of what is for Docker, and reloads', async () => {
  const relay = (await startRelay()).offer(makeBlock(), 1n)
  const next = (await startRelay()).offer(makeBlock(), 2n)
  const { folder, file, write } = deployment(relay.url)
  const logs = { file: { enabled: true, dir_path: join(folder, 'logs') } }
  write({ logs })
  writeFileSync(join(folder, 'keys/orphan.json'), JSON.stringify(key.keystore))
  const host = await runHost(file, { flags: ['--platform', 'none'], env })
  const pbs = pbsClient(host.endpoints['pbs.api'])
  const da = signerApi(host.endpoints['signer.api'], { module: 'DA_COMMIT' }, 'first')
  expect([await pbs.best(), (await da(KEYS)).json().keys[0].consensus]).toEqual([1n, key.pubkey])
  const warnings = host.logs.filter(({ level }) => level === 'warn').map(({ msg }) => msg)
  expect(warnings).toContainEqual(expect.stringMatching(/line \d+: pbs.docker_image is for Docker/))
  expect(warnings).toContainEqual(expect.stringMatching(/Skipped: .*orphan.txt/))
  expect(warnings).toContainEqual(expect.stringContaining('not read: docker_image, sleep_secs'))
  expect(await (await fetch(`${host.endpoints.metrics}/metrics`)).text()).toMatch(
    /cb_pbs_relay_last_slot[\s\S]*cb_signer_/,
  )
  expect(readdirSync(logs.file.dir_path)).toEqual([expect.stringMatching(/^redoubt\.\d{4}-/)])

  const reload = () => fetch(`${pbs.url}/reload`, { method: 'POST' })
  write({ logs, relays: [{ url: next.url }] })
  expect([(await reload()).status, await pbs.best()]).toEqual([200, 2n])
  write({ logs, relays: [{ url: 'nonsense' }] })
  expect([(await reload()).status, await pbs.best()]).toEqual([500, 2n])
  expect([host.starts('pbs').length, host.starts('signer').length]).toEqual([1, 1])
})

test('in an enclave the file is measured without its secrets, which `provision --config` then sends', async () => {
  const relay = (await startRelay()).offer(makeBlock(), 1n)
  const { file } = deployment(relay.url)
  const flags = ['--operator', operator.address]
  const host = await runHost(file, { flags: [...flags, '--platform', 'sim-tdx'] })
  const inspected = await redoubt(['inspect', file, '--json', ...flags])
  expect(inspected.json().workloadId).toBe(host.workloadId)
  expect(inspected.stdout).not.toContain('a-private-token')
  const checks = ['--workload-id', host.workloadId, '--trust-root', host.trustRoot]
  const sent = await redoubt(['provision', host.endpoints.control, ...checks, '--config', file], {
    env: { ...env, REDOUBT_OPERATOR_KEY: operatorKey },
  })
  expect([sent.code, sent.stdout]).toEqual([0, expect.stringContaining('1 key loaded')])
  await eventually(async () => expect(await pbsClient(host.endpoints['pbs.api']).best()).toBe(1n))
  expect(relay.seen.header[0].headers['x-api-key']).toBe('a-private-token')
  expect((await signerApi(host.endpoints['signer.api'], { module: 'DA_COMMIT' }, 'first')(KEYS)).status).toBe(200)
})

test.each([
  [
    { pbs: { port: 0, timeout_get_headers_ms: 1 } },
    env,
    /line \d+: pbs.timeout_get_headers_ms .*timeout_get_header_ms/,
  ],
  [{ signer: { dirk: { hosts: [] } } }, env, /signer.dirk is not supported/],
  [{ signer: { remote: { url: 'http://signer.invalid' } } }, env, /signer.remote is not supported/],
  [{ modules: [{ id: 'x', type: 'events' }] }, env, /modules\[0\].type must be "commit"/],
  [{ modules: [{ id: 'DA_COMMIT', type: 'commit' }] }, env, /modules\[0\] needs a signing_id/],
  [{ modules: [{ id: 'x', type: 'commit', proxy_onyl: true }] }, env, /too like the grant proxy_only/],
  [{ relay: [] }, env, /relay .*relays/],
  [{}, {}, /CB_JWTS has no secret for the module "DA_COMMIT"/],
])('%j is refused by name', async (changes, variables, message) => {
  const { file, write } = deployment()
  write(changes)
  const error = await failureOf(boot(fromCommitBoost(file, { env: variables }), { platform: 'none' }))
  expect(error).toMatchObject({ name: 'CodedError', message: expect.stringMatching(message) })
})

test('the command reports such a refusal, and exits 1', async () => {
  const { code, json } = await redoubt(['run', deployment().file, '--json', '--platform', 'none'])
  expect([code, json().error.message]).toEqual([1, expect.stringContaining('CB_JWTS has no secret')])
})
