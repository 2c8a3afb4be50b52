// The released metrics that only a second builder brings out, which is too costly for test/integration/released.
import { join } from 'node:path'
import { startDevnet } from 'redoubt/devnet'
import { privateKeyToAccount } from 'viem/accounts'
import { expect, onTestFinished, test } from 'vitest'
import { findMissingMetrics } from '../integration/released/missing-metrics.js'
import { METRICS } from '../integration/released/served-names.js'
import { boot, eventually, manifestOf } from '../support/enclaves.js'
import { folderWith } from '../support/folders.js'

test('builders that share orders and follow assertions show each released metric', { timeout: 300_000 }, async () => {
  const devnet = await startDevnet({ manual: true, log: { write() {} } })
  onTestFinished(devnet.close)
  const { chain, chainId, endpoints } = devnet
  const [{ address, privateKey }] = devnet.accounts
  const builder = {
    chain,
    listen: '127.0.0.1:0',
    tls: 'none',
    node_url: endpoints.rpc,
    beacon_url: endpoints.beacon,
    relays: [{ url: endpoints.relay }],
    flashtestation: false,
    share_orders: true,
    state_oracle: { address, from_block: 0 },
  }
  const manifest = manifestOf(
    { signer: { use: 'signer', config: { chain, generate_keys: 1 } }, builder: { use: 'builder', config: builder } },
    { fleet: { listen: '127.0.0.1:0' } },
  )
  const simulatorRoot = join(folderWith(), 'root.pem')
  const first = await boot(manifest, { simulatorRoot })
  const second = await boot(manifest, { simulatorRoot, peers: [new URL(first.endpoints.fleet).host] })

  const fees = { gas: 21_000n, maxFeePerGas: 10n ** 12n, maxPriorityFeePerGas: 10n ** 9n }
  const raw = await privateKeyToAccount(privateKey).signTransaction({ chainId, nonce: 0, to: address, ...fees })
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'eth_sendRawTransaction', params: [raw] })
  const reply = await fetch(first.endpoints['builder.orders'], { method: 'POST', body })
  expect(await reply.json()).toHaveProperty('result')
  await eventually(async () => {
    const { text } = await second.fetch('/metrics')
    expect(findMissingMetrics(METRICS.fleetOfBuilders, text, ['module'])).toEqual([])
  })
})
