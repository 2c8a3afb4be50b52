// The three modules in one enclave, on a chain that is about to reach Gloas, under a clock that the test holds.
import { flashtestationContract } from 'redoubt/flashtestation'
import { clientOf } from 'redoubt/module'
import { startModule } from 'redoubt/testing'
import { expect, onTestFinished, test } from 'vitest'
import { eventually, failureOf, operatorKey, PUPPET_SOURCE } from '../../../support/enclaves.js'
import { httpServer } from '../../../support/relays.js'

const GLOAS = 100
const chain = { chain_id: 1337, genesis_fork_version: '0x10000038', genesis_time_secs: 1000, gloas_fork_slot: GLOAS }

test('the gateway, the delegator and the prover say from its first slot that they lack Gloas, and nothing is proven for it', async () => {
  const { url } = await httpServer((_, response) => response.writeHead(503).end())
  const fabric = { chain, beacon_url: url, relays: [{ url }] }
  const policy = `0x${'11'.repeat(20)}`
  const tested = await startModule(PUPPET_SOURCE, {
    clock: { genesisTime: 1000, slotSeconds: 12, slot: GLOAS - 1 },
    listen: { puppet: { address: '127.0.0.1:0' } },
    serves: ['flashtestation.status', 'flashtestation.prove'],
    secrets: { 'flashtestation.funding-key': operatorKey },
    modules: {
      gateway: { use: 'gateway', config: { ...fabric, listen: '127.0.0.1:0', node_url: url } },
      signer: { use: 'signer', config: { chain } },
      delegator: { use: 'delegator', config: { ...fabric, gateway: { module: 'gateway' } } },
      flashtestation: { use: 'flashtestation', config: { chain, policy, rpc_url: url } },
    },
  })
  onTestFinished(tested.close)
  const lacking = async () => {
    const metrics = await (await tested.fetch('control', '/metrics')).text()
    const found = metrics.matchAll(/^redoubt_module_problem\{module="(\w+)",code="FORK_UNSUPPORTED"\} 1$/gm)
    return [...found].map(([, module]) => module).sort()
  }
  expect(await lacking()).toEqual([])

  const prover = clientOf(flashtestationContract, tested.bus, 'flashtestation')
  const block = { parentHash: `0x${'22'.repeat(32)}`, number: 1n, transactionHashes: [], nonce: 0n }
  const prove = (slot) => prover.prove({ ...block, timestamp: BigInt(1000 + 12 * slot) })
  expect(await prove(GLOAS - 1)).toMatch(/^0x[0-9a-f]{100,}$/)
  expect(await failureOf(prove(GLOAS))).toMatchObject({
    code: 'FORK_UNSUPPORTED',
    message: expect.stringContaining('slot 100 is in gloas'),
  })

  await tested.clock.toSlot(GLOAS)
  await eventually(async () => expect(await lacking()).toEqual(['delegator', 'flashtestation', 'gateway']))
  expect((await tested.fetch('control', '/health')).status).toBe(503)
  expect((await prover.status()).problem).toContain('is in gloas')
})
