import { once } from 'node:events'
import { createServer } from 'node:http'
import { httpServer, rpcServer } from 'redoubt/module'
import { keccak256, toHex } from 'viem'
import { expect, test } from 'vitest'
import { bootDevnet, ordersClient, valueIn } from '../../../support/devnet.js'
import { boot, eventually, failureOf, manifestOf } from '../../../support/enclaves.js'
import { listenForFile } from '../../../support/gate.js'
import { accountOf, addressAt, signed } from '../../../support/orders.js'
import { creation } from '../../../support/protocols.js'

const SEPOLIA = { id: 11155111, genesis: 1655733600, fulu: 272640 * 32, gloas: 353024 * 32 }
const timeOf = (slot) => SEPOLIA.genesis + 12 * slot
const ann = accountOf(keccak256('0x01'))

const problemsOf = (enclave) => enclave.health().modules.builder.problems
const lacking = (slot) => ({
  code: -32000,
  message: expect.stringMatching(`^This builder lacks the fork of that block.*slot ${slot} is in gloas`),
})

/** Sepolia's node as far as intake needs it. Its head is the last block but one under Electra, and never moves. */
const head = {
  hash: keccak256('0x0a'),
  parentHash: keccak256('0x0b'),
  mixHash: keccak256('0x0c'),
  number: toHex(9_000_000),
  timestamp: toHex(timeOf(SEPOLIA.fulu - 2)),
  gasLimit: toHex(60_000_000),
  gasUsed: '0x0',
  baseFeePerGas: '0x7',
  excessBlobGas: '0x0',
  transactions: [],
}
const sealed = []
const methods = {
  eth_chainId: () => toHex(SEPOLIA.id),
  eth_getBlockByNumber: () => head,
  eth_getBlockByHash: () => head,
  testing_buildBlockV1: (params) => sealed.push(params),
}
const node_url = await listenForFile(rpcServer({ methods }))
const relayed = []
const relay = await listenForFile(
  httpServer({ routes: { '/*': ({ path }) => ({ status: relayed.push(path) && 404 }) } }),
)
const beacon = createServer((_, response) =>
  response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders(),
)
const beacon_url = await listenForFile(beacon)

function announce(stream, slot) {
  const payload_attributes = {
    timestamp: timeOf(slot),
    prev_randao: head.mixHash,
    withdrawals: [],
    parent_beacon_block_root: head.hash,
  }
  const data = { proposal_slot: slot, parent_block_hash: head.hash, payload_attributes }
  stream.write(`event: payload_attributes\ndata: ${JSON.stringify({ data })}\n\n`)
}

test("on Sepolia it takes orders by each fork's rules, warns ahead of Gloas, and from then on says that it lacks it", async () => {
  const config = {
    chain: 'sepolia',
    listen: '127.0.0.1:0',
    tls: 'none',
    flashtestation: false,
    node_url,
    beacon_url,
    relays: [{ url: relay }],
  }
  const assertions = [{ adopter: addressAt(1), code: creation('SameOwner') }]
  const modules = {
    signer: { use: 'signer', config: { chain: 'sepolia', generate_keys: 1 } },
    builder: { use: 'builder', config: { ...config, assertions } },
  }
  const subscribed = once(beacon, 'request')
  const enclave = await boot(manifestOf(modules), { heldTime: timeOf(SEPOLIA.fulu - 1) * 1000 })
  const { send, sendRaw, call } = ordersClient(enclave.endpoints['builder.orders'], fetch)
  const tx = (fields) => signed(ann, { chainId: SEPOLIA.id, nonce: 0, ...fields })
  const warning = () => enclave.logs.find(({ module, data }) => module === 'builder' && data?.fork)
  await eventually(() =>
    expect(warning()).toMatchObject({ level: 'warn', data: { fork: 'gloas', slot: SEPOLIA.gloas } }),
  )

  // Only Fulu limits a transaction's gas.
  await send(ann, [tx({ gas: 20_000_000n })])
  await enclave.setTime(timeOf(SEPOLIA.gloas - 1) * 1000)
  expect((await failureOf(send(ann, [tx({ gas: 20_000_000n })]))).message).toMatch(/above the limit of 16777216/)
  const replacementUuid = crypto.randomUUID()
  const waiting = await send(ann, [tx()], { replacementUuid })
  const later = { txs: [await tx()], timestamp: timeOf(SEPOLIA.gloas + 5) }
  expect(await failureOf(call(ann, 'eth_callBundle', later))).toMatchObject(lacking(SEPOLIA.gloas + 5))
  expect(problemsOf(enclave)).toBeUndefined()

  await enclave.setTime(timeOf(SEPOLIA.gloas) * 1000)
  const problem = { code: 'FORK_UNSUPPORTED', message: expect.stringMatching(/^On sepolia, slot \d+ is in gloas/) }
  await eventually(() => expect(problemsOf(enclave)).toMatchObject([problem]))
  const refusals = [send(ann, [tx()]), sendRaw(ann, tx()), call(ann, 'eth_callBundle', { txs: later.txs })]
  for (const refusal of await Promise.all(refusals.map(failureOf)))
    expect(refusal).toMatchObject(lacking(SEPOLIA.gloas))
  await call(ann, 'eth_cancelBundle', { replacementUuid })
  expect((await waiting.status()).status).toBe('cancelled')

  // A slot's deadline goes by the module's clock, and the slot is counted when that passes.
  const [, stream] = await subscribed
  announce(stream, SEPOLIA.gloas + 1)
  await eventually(() => expect(problemsOf(enclave)[0].message).toContain(`slot ${SEPOLIA.gloas + 1}`))
  await enclave.setTime(timeOf(SEPOLIA.gloas + 2) * 1000)
  const skipped = async () =>
    valueIn((await enclave.fetch('/metrics')).text, 'builder_slots_total{outcome="fork-unsupported"')
  await eventually(async () => expect(await skipped()).toBe(1))
  expect([sealed, relayed]).toEqual([[], []])

  // A start after the fork works, and says the same.
  process.kill(enclave.starts('builder')[0].pid, 'SIGKILL')
  await eventually(() =>
    expect(enclave.health().modules.builder).toMatchObject({ state: 'running', restarts: 1, problems: [problem] }),
  )
})

test('on a custom chain it bids up to the slot before a fork that it lacks, and never after', async () => {
  const GLOAS_SLOT = 6
  const net = await bootDevnet({
    builderSettings: ({ genesis }) => ({
      chain: {
        chain_id: 1337,
        genesis_fork_version: '0x10000038',
        genesis_time_secs: Number(genesis.timestamp),
        slot_time_secs: 2,
        fulu_fork_slot: 0,
        gloas_fork_slot: GLOAS_SLOT,
      },
    }),
  })
  const [bob] = net.users
  for (let slot = 0; slot < GLOAS_SLOT - 2; ) ({ slot } = await net.nextBlock())
  const last = await net.send(bob, [net.tx(bob)])
  const late = await net.send(bob, [net.tx(bob, { ahead: 1 })], {
    blockNumber: Number(await net.node.getBlockNumber()) + 2,
  })
  await net.untilBid(last)
  expect(problemsOf(net.enclave)).toBeUndefined()
  expect(await net.propose()).toMatchObject({ slot: GLOAS_SLOT - 1, value: expect.any(BigInt) })

  await eventually(() => expect(problemsOf(net.enclave)).toMatchObject([{ code: 'FORK_UNSUPPORTED' }]))
  expect(await failureOf(net.send(bob, [net.tx(bob)]))).toMatchObject(lacking(GLOAS_SLOT))
  expect(await net.propose()).toMatchObject({ slot: GLOAS_SLOT, value: undefined })
  const missed = { status: 'missed', reason: 'its block is in a fork that this builder lacks' }
  await eventually(async () =>
    expect([await last.status(), await late.status()]).toMatchObject([{ status: 'landed' }, missed]),
  )
  expect(valueIn(await net.metrics(), 'builder_slots_total{outcome="fork-unsupported"')).toBe(1)
})
