import { createRequire } from 'node:module'
import { join } from 'node:path'
import { blockContentHash, policyAbi, verifyBlock, verifyBlocks } from 'redoubt/flashtestation'
import { keccak256, parseAbiItem, slice } from 'viem'
import { expect, test } from 'vitest'
import { redoubt } from '../../../support/commands.js'
import { shareDevnet } from '../../../support/devnet.js'
import { failureOf } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { TOOLBOX, toolbox } from '../../../support/orders.js'
import { asOwner, dropWorkload } from './owner.js'

const net = await shareDevnet({ chainId: 1301, builder: { allow_unproven_blocks: true } })
const { workloadId, node, tx } = net
const rpcUrl = net.endpoints.rpc
const [ann] = net.users
const first = await net.nextBlock(await net.send(ann, [tx(ann)]))
const verify = (block, ...flags) =>
  redoubt([
    'block',
    'verify',
    '--rpc-url',
    rpcUrl,
    '--block',
    String(block),
    '--json',
    ...(flags.length ? flags : ['--workload-id', workloadId]),
  ])

test('a block verifies by number, hash or tag, under the preset policy', async () => {
  for (const name of [first.number, first.hash, 'latest']) {
    const result = await verify(name)
    expect([result.code, result.json()]).toMatchObject([
      0,
      { hash: first.hash, workloadId, contentHashEncoding: 'flat', uncovered: [] },
    ])
  }
})

test('a measurements file can name the workload', async () => {
  const [{ args }] = await node.getLogs({
    event: parseAbiItem('event TEEServiceRegistered(address indexed tee, bytes quote, bool existed)'),
    fromBlock: 0n,
  })
  const at = (offset, length = 48) => slice(args.quote, 48 + offset, 48 + offset + length)
  const registers = {
    tdAttributes: at(120, 8),
    xfam: at(128, 8),
    mrtd: at(136),
    mrConfigId: at(184),
    rtmr0: at(328),
    rtmr1: at(376),
    rtmr2: at(424),
    rtmr3: at(472),
  }
  const file = join(folderWith({ 'm.json': JSON.stringify(registers) }), 'm.json')
  expect((await verify(first.number, '--measurements', file)).json()).toMatchObject({ ok: true, workloadId })
})

test("Uniswap's SDK verifies it too", async () => {
  const { verifyFlashtestationInBlock } = createRequire(import.meta.url)('@uniswap/flashtestations-sdk')
  const ask = (id) => verifyFlashtestationInBlock(id, first.number, { chainId: 1301, rpcUrl })
  expect(await ask(workloadId)).toMatchObject({
    isBuiltByExpectedTee: true,
    workloadMetadata: { sourceLocators: ['redoubt dev'] },
  })
  expect(await ask(keccak256('0x'))).toMatchObject({ isBuiltByExpectedTee: false })
})

test('another workload, and a block without a proof, are refused; a range tells of each block', async () => {
  const other = await verify(first.number, '--workload-id', keccak256('0x'))
  expect([other.code, other.stdout]).toEqual([2, expect.stringContaining('WORKLOAD_MISMATCH')])
  const range = await verify(`${first.number - 1}..latest`)
  expect(range.code).toBe(2)
  expect(range.stdout.trim().split('\n')).toEqual([
    expect.stringContaining('PROOF_MISSING'),
    expect.stringContaining(first.hash),
  ])
})

test.each([
  [{ block: 'newest' }, 'OPTION_INVALID', /give a number, a hash or one of/],
  [{ block: 9999 }, 'BLOCK_UNKNOWN', /has no block 9999/],
  [{ workloadId: '0x12' }, 'OPTION_INVALID', /32 bytes/],
  [{ rpcUrl: `${net.endpoints.relay}/token` }, 'NODE_FAILED', /^The node at 127.0.0.1:\d+ did not.*HTTP 404/],
  [{ workloadId: [] }, 'OPTION_INVALID', /Name the workload/],
])('%j is an error', async ({ block = 'latest', ...options }, code, message) => {
  expect(await failureOf(verifyBlock(block, { rpcUrl, workloadId, ...options }))).toMatchObject({
    code,
    message: expect.stringMatching(message),
  })
})

test('following gives each new head', async () => {
  const blocks = verifyBlocks({ rpcUrl, workloadId, from: 'latest' })
  expect((await blocks.next()).value.hash).toBe(first.hash)
  const { hash } = await net.nextBlock()
  expect((await blocks.next()).value).toMatchObject({ ok: true, hash })
  await blocks.return()
})

test('under allow_unproven_blocks, blocks have no proof for as long as the policy lacks the workload', async () => {
  await dropWorkload(net)
  expect((await failureOf(net.verify((await net.nextBlock()).number))).code).toBe('PROOF_MISSING')
  await asOwner(net, [net.contracts.policy, policyAbi, 'addWorkloadToPolicy', workloadId, 'again', ['a test']])
  expect((await net.verify((await net.nextBlock()).number)).commitHash).toBe('again')
})

// With the enclave gone, the proposer builds its own blocks from the mempool, as any other builder could.
test('a proof replayed in another block, and one from another contract, are refused', async () => {
  await net.nextBlock()
  const lost = await net.nextBlock()
  const { to, input } = await node.getTransaction({ hash: lost.hashes.at(-1) })
  await net.enclave.close()
  await net.reorg()
  const mine = async (fields) => {
    const hash = await node.sendRawTransaction({ serializedTransaction: await tx(ann, { ...fields, gas: 900_000n }) })
    const { number } = await net.propose()
    expect((await node.getTransactionReceipt({ hash })).logs).toHaveLength(1)
    return verify(number)
  }
  const replayed = await mine({ to, data: input })
  expect([replayed.code, replayed.stdout]).toEqual([
    2,
    expect.stringMatching(/CONTENT_MISMATCH.*made for another block/),
  ])

  const head = await node.getBlock()
  const content = {
    parentHash: head.hash,
    number: head.number + 1n,
    timestamp: head.timestamp + 2n,
    transactionHashes: [],
  }
  const forged = await mine(toolbox('forge', workloadId, blockContentHash(content)))
  expect([forged.code, forged.stdout]).toEqual([2, expect.stringMatching(`PROOF_FOREIGN.*${TOOLBOX}`)])
  // But for its emitter, the forgery is perfect.
  expect(await verifyBlock('latest', { rpcUrl, workloadId, policyAddress: TOOLBOX })).toMatchObject({ ok: true })
})

test.each([
  ['tuple', 0],
  ['tuple', 2],
  ['flat', 1],
])('a %s hash that leaves out %i transactions is read, and they are reported', async (encoding, leftOut) => {
  const txs = await Promise.all([0, 1, 2].map((ahead) => tx(ann, { ahead })))
  const hashes = txs.map((raw) => keccak256(raw))
  const head = await node.getBlock()
  const content = { parentHash: head.hash, number: head.number + 1n, timestamp: head.timestamp + 2n }
  const hash = blockContentHash({ ...content, transactionHashes: hashes.slice(0, 3 - leftOut) }, encoding)
  for (const serializedTransaction of [...txs, await tx(ann, { ahead: 3, ...toolbox('forge', workloadId, hash) })])
    await node.sendRawTransaction({ serializedTransaction })
  await net.propose()
  expect(await verifyBlock('latest', { rpcUrl, workloadId, policyAddress: TOOLBOX })).toMatchObject({
    contentHashEncoding: encoding,
    uncovered: hashes.slice(3 - leftOut),
  })
})
