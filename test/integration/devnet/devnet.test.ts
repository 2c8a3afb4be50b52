import { createRequire } from 'node:module'
import { SecretKey } from '@chainsafe/blst'
import { createWalletClient, http, parseEther } from 'viem'
import { expect, onTestFinished, test } from 'vitest'
import { bidTraceRoot } from '../../../ethereum/consensus/bid-trace.js'
import { BUILDER_FORKS, bidTraceOf } from '../../../ethereum/consensus/builder-types.js'
import { signingDomain, signingRoot } from '../../../ethereum/consensus/signing.js'
import { partialChainSchema } from '../../../ethereum/forks/chain-schema.js'
import { shareDevnet } from '../../support/devnet.js'
import { eventually, failureOf } from '../../support/enclaves.js'
import { openGate } from '../../support/gate.js'
import { TOOLBOX } from '../../support/orders.js'
import { Token, Toolbox } from '../../support/solidity.js'

const require = createRequire(import.meta.url)
const relay = await openGate()
const net = await shareDevnet({
  builderSettings({ endpoints }) {
    relay.target = endpoints.relay
    return { tls: 'none', relays: [{ url: relay.url }] }
  },
})
const { node, endpoints, users } = net

async function mined(hash) {
  await eventually(() => expect(net.bestBid()?.transactions).toContain(hash))
  await net.nextBlock()
  return node.getTransactionReceipt({ hash })
}

test("Flashbots' ethers provider simulates, sends and cancels bundles", async () => {
  const { JsonRpcProvider, Wallet } = require('ethers')
  const { FlashbotsBundleProvider, FlashbotsBundleResolution } = require('@flashbots/ethers-provider-bundle')
  const provider = new JsonRpcProvider(endpoints.rpc, undefined, { cacheTimeout: -1, pollingInterval: 50 })
  const [signer, rival] = net.accounts.map(({ privateKey }) => new Wallet(privateKey, provider))
  const flashbots = await FlashbotsBundleProvider.create(
    provider,
    Wallet.createRandom(),
    endpoints['builder.orders'],
    net.chainId,
  )
  const transaction = {
    to: users[5].address,
    value: 5n,
    chainId: net.chainId,
    type: 2,
    maxFeePerGas: 10n ** 11n,
    maxPriorityFeePerGas: 10n ** 9n,
  }
  const target = (await provider.getBlockNumber()) + 1
  const bundle = await flashbots.signBundle([
    { signer, transaction },
    { signer, transaction },
  ])
  expect(await flashbots.simulate(bundle, target)).toMatchObject({
    totalGasUsed: 42_000,
    coinbaseDiff: 42_000n * 10n ** 9n,
  })

  const replacementUuid = crypto.randomUUID()
  await flashbots.sendBundle([{ signer: rival, transaction }], target, { replacementUuid })
  expect(await flashbots.cancelBundles(replacementUuid)).not.toHaveProperty('error')
  const sent = await flashbots.sendRawBundle(bundle, target)
  const resolution = sent.wait()
  await mined(sent.bundleTransactions[1].hash)
  expect(await resolution).toBe(FlashbotsBundleResolution.BundleIncluded)
  expect(await provider.getTransactionCount(rival.address)).toBe(0)
  provider.destroy()
})

test('viem deploys, writes, reads and finds logs', async () => {
  const account = users[2]
  const wallet = createWalletClient({ account, transport: http(endpoints.rpc) })
  const { contractAddress: address } = await mined(await wallet.deployContract(Token))
  const token = { address, abi: Token.abi }
  await mined(await wallet.writeContract({ ...token, functionName: 'mint', args: [account.address, 9n] }))
  const filter = await node.createContractEventFilter({
    ...token,
    eventName: 'Transfer',
    args: { from: account.address },
  })
  const { blockNumber } = await mined(
    await wallet.writeContract({ ...token, functionName: 'transfer', args: [users[3].address, 4n] }),
  )
  const balance = (at) =>
    node.readContract({ ...token, functionName: 'balanceOf', args: [account.address], blockNumber: at })
  expect([await balance(blockNumber - 1n), await balance(blockNumber)]).toEqual([9n, 5n])
  expect(await node.getFilterChanges({ filter })).toMatchObject([{ args: { value: 4n }, blockNumber }])
  expect((await node.getFeeHistory({ blockCount: 2, rewardPercentiles: [50] })).reward).toHaveLength(2)
  const failing = node.readContract({ address: TOOLBOX, abi: Toolbox.abi, functionName: 'fail', args: ['because'] })
  expect((await failureOf(failing)).shortMessage).toMatch(/because/)
  const poor = await net.tx(account, { value: parseEther('99999') })
  expect((await failureOf(node.sendRawTransaction({ serializedTransaction: poor }))).details).toMatch(/funds|wei/)
})

test('the relay runs a block again, and refuses one that is not what it claims', async () => {
  const { submission: type } = BUILDER_FORKS.get('fulu')
  const key = SecretKey.fromKeygen(Buffer.alloc(32, 7))
  const domain = signingDomain(
    partialChainSchema.parse({ chain_id: 1337, genesis_fork_version: '0x10000038', genesis_time_secs: 1 }),
    'builder',
  )

  let captured: Buffer | undefined
  await net.untilBid()
  relay.intercept = (body) => {
    captured = body
  }
  onTestFinished(() => {
    relay.intercept = undefined
  })
  await net.propose()
  await eventually(() => expect(captured).toBeDefined())
  const submit = async (edit, isSigned = true) => {
    const block = type.deserialize(Uint8Array.from(captured))
    block.message.builderPubkey = key.toPublicKey().toBytes()
    edit(block)
    if (isSigned) block.signature = key.sign(signingRoot(bidTraceRoot(bidTraceOf(block)), domain)).toBytes()
    const headers = { 'content-type': 'application/octet-stream', 'eth-consensus-version': 'fulu' }
    const reply = await fetch(`${endpoints.relay}/relay/v1/builder/blocks`, {
      method: 'POST',
      headers,
      body: type.serialize(block),
    })
    return `${reply.status} ${await reply.text()}`
  }
  expect(await submit(() => {}, false)).toMatch(/^400 .*signature/)
  expect(await submit(({ message }) => message.value++)).toMatch(/^400 .*does not pay the proposer/)
  expect(await submit(({ message }) => message.proposerFeeRecipient.fill(1))).toMatch(/^400 .*fee recipient/)
  expect(await submit(({ executionPayload }) => executionPayload.stateRoot.fill(1))).toMatch(/^400 .*payload's root/)
  expect(await submit(({ executionPayload }) => executionPayload.transactions.pop())).toMatch(/^400 .*gas used/)
  expect(net.bestBid()).toBeUndefined()
  expect(await submit(() => {})).toMatch(/^200/)
  expect((await net.propose()).value).toBeGreaterThan(0n)
})

test('the relay reads no body over its limit, and each server says what is wrong with a request', async () => {
  const ask = async (url, init) => {
    const reply = await fetch(url, init)
    return `${reply.status} ${await reply.text()}`
  }
  const large = { method: 'POST', body: Buffer.alloc(64 * 2 ** 20 + 1) }
  for (const route of ['/relay/v1/builder/blocks', '/eth/v1/builder/validators', '/delegation'])
    expect(await ask(endpoints.relay + route, large)).toMatch(/^413 .*limit of 67108864 bytes/)
  expect(await ask(`${endpoints.relay}/delegations/soon`)).toMatch(/^400 .*slot must be a whole number/)
  expect(await ask(`${endpoints.relay}/delegation`, { method: 'POST', body: '{}' })).toMatch(
    /^400 .*The delegation is refused/,
  )
  expect(await ask(`${endpoints.beacon}/eth/v1/beacon/headers/0x00`)).toMatch(/^404 /)
  const preflight = await fetch(endpoints.rpc, { method: 'OPTIONS' })
  expect([preflight.status, preflight.headers.get('access-control-allow-origin')]).toEqual([200, '*'])
})
