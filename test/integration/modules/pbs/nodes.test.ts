// The nodes, lists and registries that PBS reaches through its grants.
import { join } from 'node:path'
import { decodeFunctionData, encodeFunctionResult, parseAbi } from 'viem'
import { expect, test } from 'vitest'
import { CHAIN, hex, PARENT_HASH, SLOTS, seededBytes } from '../../../support/builder-messages.js'
import { folderWith } from '../../../support/folders.js'
import { startPbs } from '../../../support/pbs-enclave.js'
import { asNamed, beaconNode, prevRandao, threeRelays, withdrawalsJson } from '../../../support/pbs-peers.js'
import { httpServer, offering, SSZ, sendJson } from '../../../support/relays.js'
import { eventually, failureOf } from '../../../support/waiting.js'

const keys = (count) => Array.from({ length: count }, () => hex(seededBytes(48)))
const muxOf = (id, { url }, rest) => ({ id, relays: [{ id, url }], ...rest })
const bestFor = (pbs, proposer) => pbs.best(SLOTS.fulu, { proposer })

test('keys that are listed, in a file or at a URL have their own relays, and registrations go to all', async () => {
  const [listed, filed, served, other] = keys(4)
  const [usual, ...own] = await Promise.all([1n, 2n, 3n, 4n].map((value) => offering(value)))
  const list = await httpServer((_, response) => sendJson(response, [served.slice(2).toUpperCase()]))
  const mux = [
    muxOf('listed', own[0], { validator_pubkeys: [listed], timeout_get_header_ms: 9000 }),
    muxOf('file', own[1], { loader: join(folderWith({ 'keys.json': JSON.stringify([filed]) }), 'keys.json') }),
    muxOf('url', own[2], { loader: { url: list.url } }),
  ]
  const pbs = await startPbs({ usual }, { mux })
  expect(await Promise.all([other, listed, filed, served].map((key) => bestFor(pbs, key)))).toEqual([1n, 2n, 3n, 4n])
  expect(Number(own[0].seen.header[0].headers['x-timeout-ms'])).toBeLessThanOrEqual(9000)
  await pbs.register(Buffer.alloc(180), SSZ)
  expect([usual, ...own].map(({ seen }) => [seen.header.length, seen.validators.length])).toEqual(Array(4).fill([1, 1]))
})

const abi = parseAbi([
  'function getTotalSigningKeyCount(uint256) view returns (uint256)',
  'function getNodeOperatorSummary(uint256) view returns (uint256, uint256, uint256, uint256, uint256, uint256, uint256, uint256)',
  'function getSigningKeys(uint256, uint256, uint256) view returns (bytes, bytes, bool[])',
  'function operatorStructById(uint256) view returns (bool, bool, string, address, address)',
  'function getOperatorTotalKeys(uint256) view returns (uint256)',
  'function getValidatorsByOperator(address, uint256, uint256) view returns ((uint8, bytes, bytes, bytes, address, uint256, uint256, uint256)[])',
])

test("Lido's, Stader's and SSV's registries are read page by page", async () => {
  const lists = { curated: keys(300), community: keys(3), stader: keys(260), ssv: keys(150) }
  const address = hex(seededBytes(20))
  const calls = {
    getTotalSigningKeyCount: () => 300n,
    getNodeOperatorSummary: () => [0n, 0n, 0n, 0n, 0n, 0n, 2n, 1n],
    getSigningKeys(operator, offset, count) {
      const page = (operator === 8n ? lists.curated : lists.community).slice(Number(offset), Number(offset + count))
      return [`0x${page.map((key) => key.slice(2)).join('')}`, '0x', []]
    },
    operatorStructById: () => [true, true, 'name', hex(seededBytes(20)), address],
    getOperatorTotalKeys: () => 260n,
    getValidatorsByOperator: (owner, page, size) =>
      (owner.toLowerCase() === address ? lists.stader : [])
        .slice(Number((page - 1n) * size), Number(page * size))
        .map((key) => [4, key, '0x', '0x', address, 0n, 0n, 0n]),
  }
  const { url } = await httpServer((request, response) => {
    if (request.url === '/node/validators') return response.writeHead(500).end()
    const page = Number(
      /^\/public\/mainnet\/validators\/in_operator\/200\?perPage=100&page=(\d)$/.exec(request.url)?.[1],
    )
    const validators = lists.ssv.slice(page * 100 - 100, page * 100).map((key) => ({ public_key: key.slice(2) }))
    if (page) return sendJson(response, { validators, pagination: { total: 150 } })
    const { method, params } = JSON.parse(request.body)
    if (method === 'eth_chainId') return sendJson(response, { result: '0x1' })
    const { functionName, args } = decodeFunctionData({ abi, data: params[0].data })
    sendJson(response, { result: encodeFunctionResult({ abi, functionName, result: calls[functionName](...args) }) })
  })
  const loaders = [
    { registry: 'lido', node_operator_id: 8 },
    { registry: 'lido', node_operator_id: 9, lido_module_id: 3 },
    { registry: 'stader', node_operator_id: 1, stader_pool: 'permissioned' },
    { registry: 'ssv', node_operator_id: 200 },
  ]
  const [usual, ...own] = await Promise.all([9n, 0n, 1n, 2n, 3n].map((value) => offering(value + 10n)))
  const pbs = await startPbs(
    { usual },
    {
      chain: { ...CHAIN, chain_id: 1 },
      rpc_url: url,
      ssv_node_api_url: `${url}/node`,
      ssv_public_api_url: `${url}/public`,
      mux: Object.keys(lists).map((id, at) => muxOf(id, own[at], { loader: loaders[at] })),
    },
  )
  expect(await Promise.all(Object.values(lists).map((list) => bestFor(pbs, list.at(-1))))).toEqual([10n, 11n, 12n, 13n])
  expect(pbs.enclave.logs.find(({ msg }) => msg === 'Relays set').data.muxKeys).toEqual({
    curated: 300,
    community: 3,
    stader: 260,
    ssv: 150,
  })
})

test("a bid that disagrees with the beacon node's event gives way to the next, also after the stream broke", async () => {
  const node = await beaconNode()
  const relays = await threeRelays()
  const pbs = await startPbs(relays, { beacon_url: node.url })
  await eventually(() => node.streams[0].destroy())
  await eventually(() => expect(node.streams).toHaveLength(2))
  const payload_attributes = { prev_randao: hex(prevRandao), withdrawals: withdrawalsJson }
  const data = { proposal_slot: '100', parent_block_hash: PARENT_HASH, payload_attributes }
  const event = `:\n\nevent: payload_attributes\r\ndata: ${JSON.stringify({ version: 'fulu', data })}\r\n\r\n`
  for (const part of ['data: {"damaged"\n\n', event.slice(0, 90), event.slice(90)]) node.streams[1].write(part)
  await eventually(async () => expect(await pbs.best()).toBe(1n))
  expect(await pbs.outcomes()).toEqual(asNamed(relays))
})

test("extra validation holds a bid to its parent's number and gas limit, on a node of the right chain", async () => {
  let chainId = '0x539'
  const { url } = await httpServer(({ body }, response) => {
    const { id, method, params } = JSON.parse(body)
    const parent = params[0] === PARENT_HASH ? { number: '0x3e8', gasLimit: '0x1c9c380' } : null
    sendJson(response, { id, result: method === 'eth_chainId' ? chainId : parent })
  })
  const relays = {
    'block-number': await offering(9n, { blockNumber: 1002 }),
    'gas-limit': await offering(8n, { gasLimit: 30_029_296 }),
    won: await offering(1n, { gasLimit: 30_029_295 }),
  }
  const settings = { rpc_url: url, extra_validation_enabled: true }
  const pbs = await startPbs(relays, settings)
  await eventually(async () => expect(await pbs.best()).toBe(1n))
  expect(await pbs.outcomes()).toEqual(asNamed(relays))
  chainId = '0x1'
  expect((await failureOf(startPbs(relays, settings))).message).toContain('is on chain 1; expected 1337')
})
