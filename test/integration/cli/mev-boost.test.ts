import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fromMevBoost } from 'redoubt'
import { expect, test } from 'vitest'
import { CHAIN, makeBlock, newKey, PROPOSER, SLOTS } from '../../support/builder-messages.js'
import { redoubt, runUntilReady } from '../../support/commands.js'
import { boot, eventually, failureOf } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { pbsClient, startRelay } from '../../support/relays.js'

const CUSTOM = ['-genesis-fork-version', CHAIN.genesis_fork_version, `-genesis-timestamp=${CHAIN.genesis_time_secs}`]
const RELAY = `http://${PROPOSER}@127.0.0.1:1`

async function start(args, options) {
  const host = await runUntilReady(['pbs', '-json', '--platform', 'none', ...CUSTOM, ...args], {
    cwd: folderWith(),
    ...options,
  })
  return { ...host, ...pbsClient(host.endpoints['pbs.api']) }
}

const settingsOf = async (args, env) =>
  (await redoubt(['pbs', '--json', '--print-manifest', ...args], { env })).json().manifest.modules.pbs.config

test("mev-boost's flags and variables run a sidecar with its metrics and its statuses", async () => {
  const low = (await startRelay()).offer(makeBlock(), 10n ** 16n)
  const high = (await startRelay()).offer(makeBlock(), 10n ** 18n)
  const flags = ['-addr', 'localhost:0', '-relay', low.url.replace('http://', ''), '-relays', high.url, '-relay-check']
  const pbs = await start([...flags, '-metrics', '--metrics-addr', '127.0.0.1:0'], { env: { MIN_BID_ETH: '0.05' } })
  await eventually(async () => expect(await pbs.best()).toBe(10n ** 18n))
  expect((await pbs.submit(high.block)).status).toBe(200)
  const metrics = (await (await fetch(`${pbs.endpoints.metrics}/metrics`)).text()).replaceAll(/,?module="pbs"/g, '')
  for (const name of [
    'beacon_node_status_code_total{http_status_code="200",endpoint="/eth/v1/builder/blinded_blocks"} 1',
    'relay_status_code_total{http_status_code="200",endpoint="/eth/v1/builder/status",relay="127.0.0.1"}',
    'relay_last_slot{relay="127.0.0.1"} 100',
    'bids_below_min_bid{relay="127.0.0.1"}',
    ...['relay_latency_sum', 'bid_values_sum', 'winning_bid_value_sum', 'millisec_into_slot_sum'],
  ]) {
    expect(metrics).toContain(`mev_boost_${name}`)
  }
  const status = async () => (await fetch(`${pbs.url}/eth/v1/builder/status`)).status
  low.on.status = (_, response) => response.writeHead(500).end()
  expect(await status()).toBe(200)
  high.on.status = low.on.status
  expect(await status()).toBe(503)
})

test('a watched YAML file is reloaded under an open request, and a broken one changes nothing', async () => {
  const held = []
  const former = (await startRelay({ header: (...exchange) => held.push(exchange) })).offer(makeBlock(), 1n)
  const next = (await startRelay()).offer(makeBlock(), 2n)
  const own = (await startRelay()).offer(makeBlock(), 3n)
  const proposer = newKey().toPublicKey().toHex()
  const file = join(folderWith(), 'config.yaml')
  const write = ({ url }, more = '') =>
    writeFileSync(
      file,
      `timeout_get_header_ms: 60000\nrelays:\n  - url: ${url}\n    enable_timing_games: false\n    frequency_get_header_ms: 0\n${more}`,
    )
  write(former)
  const pbs = await start(['-addr', '127.0.0.1:0', '-config', file, '-watch-config'])
  const open = pbs.best()
  await eventually(() => expect(held).toHaveLength(1))
  write(next, `mux:\n  - id: lido\n    validator_pubkeys:\n      - ${proposer}\n    relays:\n      - url: ${own.url}\n`)
  await eventually(() => expect(pbs.logs.map(({ msg }) => msg)).toContain('Reloaded'))
  expect([await pbs.best(), await pbs.best(SLOTS.fulu, { proposer })]).toEqual([2n, 3n])
  former.honest.header(...held[0])
  expect(await open).toBe(1n)

  write(former, 'min_bid: 1\n')
  await eventually(() => expect(JSON.stringify(pbs.logs)).toContain('line 6: min_bid'))
  expect([await pbs.best(), pbs.starts('pbs').length]).toEqual([2n, 1])
})

test('a flag overrides its variable, and each network has its switch', async () => {
  const env = {
    RELAYS: `${RELAY}, ${RELAY}/`,
    RELAY_TIMEOUT_MS_GETHEADER: '700',
    SEPOLIA: '1',
    SKIP_RELAY_SIGNATURE_CHECK: '1',
  }
  expect(await settingsOf(['-request-timeout-getheader', '800', '-relay-check=false'], env)).toMatchObject({
    chain: 'sepolia',
    timeout_get_header_ms: 800,
    relay_check: false,
    skip_sigverify: true,
    relays: [{ url: RELAY }, { url: `${RELAY}/` }],
  })
  for (const chain of ['mainnet', 'holesky', 'hoodi'])
    expect(await settingsOf([`-${chain}`, '-relay', RELAY])).toMatchObject({ chain })
})

test.each([
  [{}, {}, 'No relay is given'],
  [{ relay: ['http://relay.invalid'] }, {}, "Relay 1 of -relay lacks the relay's public key"],
  [{ relay: [`http://0x${'11'.repeat(48)}@127.0.0.1:1`] }, {}, 'is not a BLS public key'],
  [{ relay: [RELAY] }, { RELAY_TIMEOUT_MS_REGVAL: '3s' }, 'RELAY_TIMEOUT_MS_REGVAL is "3s"'],
  [{ relay: [RELAY] }, { MAX_HEADER_BYTES: '1' }, 'MAX_HEADER_BYTES is not supported'],
])('%j with %j is refused by name', async (flags, env, message) => {
  const error = await failureOf(boot(fromMevBoost({ addr: '127.0.0.1:0', ...flags }, { env }), { platform: 'none' }))
  expect(error).toMatchObject({ name: 'CodedError', message: expect.stringContaining(message) })
})

test.each([
  [['-min-bid', 'much'], '-min-bid must be an amount of ETH'],
  [['-goerli'], "unknown option '--goerli'"],
])('the command refuses %j by name, and exits 1', async (args, message) => {
  const { code, json } = await redoubt([
    'pbs',
    '-json',
    '--platform',
    'none',
    '-addr',
    '127.0.0.1:0',
    '-relay',
    RELAY,
    ...args,
  ])
  expect([code, json().error.message]).toEqual([1, expect.stringContaining(message)])
})
