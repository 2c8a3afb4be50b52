import { createRequire } from 'node:module'
import { join } from 'node:path'
import { createWalletClient, http, parseEther } from 'viem'
import { expect, test } from 'vitest'
import { redoubt, runUntilReady } from '../../support/commands.js'
import { shareDevnet } from '../../support/devnet.js'
import { eventually, failureOf } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'
import { TOOLBOX } from '../../support/orders.js'
import { Token, Toolbox } from '../../support/solidity.js'

const require = createRequire(import.meta.url)
const net = await shareDevnet({ builder: { tls: 'none' } })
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

test('redoubt dev runs its blocks by the clock, and names a bad flag', async () => {
  const { code, stdout } = await redoubt(['dev', '--port', '0', '--blocks', '2', '--slot-seconds', '1', '--json'])
  expect([
    code,
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).event),
  ]).toEqual([0, ['ready', 'block', 'block']])
  expect((await redoubt(['dev', '--port', '0', '--blocks', 'some'])).stderr).toMatch(/--blocks is "some"/)
  const taken = await redoubt(['dev', '--port', new URL(endpoints.rpc).port])
  expect([taken.code, taken.stderr]).toEqual([1, expect.stringMatching(/Cannot listen on/)])
})

test("the example's promise from redoubt dev is kept, by the clock", async () => {
  const { ready } = await runUntilReady(['dev', '--port', '0', '--slot-seconds', '6', '--json'])
  const file = join(folderWith({ 'dev.jsonl': JSON.stringify(ready) }), 'dev.jsonl')
  const ran = await redoubt([join(ROOT, 'examples/preconfirm.js'), file], { command: [process.execPath] })
  expect(ran).toMatchObject({ code: 0, stdout: expect.stringContaining("status: 'kept'") })
})
