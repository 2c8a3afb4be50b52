// The clients against servers on loopback that the tests play.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import { BeaconClient, ConstraintsApi, ExecutionClient, HttpClient } from 'redoubt/ethereum'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import * as z from 'zod'

const HASH = `0x${'ab'.repeat(32)}`
const ADDRESS = `0x${'cd'.repeat(20)}`

const network = {
  async connect(target) {
    const socket = connect(Number(target.split(':')[1]), '127.0.0.1')
    await once(socket, 'connect')
    return socket
  },
}
const http = new HttpClient(network)
const failure = (code, message) => ({ code, message: expect.stringMatching(message) })

async function serve(handle) {
  const server = createServer(async (request, response) => handle(await text(request), response, request))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

const serveJson = (answer) =>
  serve((body, response, { url }) => response.end(JSON.stringify(answer(body && JSON.parse(body), url))))

/** A node that answers a batch backwards. `batches` has the size of each. */
async function serveNode(results) {
  const batches = []
  const url = await serveJson((calls) => {
    batches.push(calls.length)
    return calls.map(({ id, method, params }) => ({ id, result: results[method](...params) })).reverse()
  })
  return { node: new ExecutionClient(url, network), batches }
}

describe('JSON-RPC', () => {
  test('calls go one by one unless batches are asked for, and a refusal keeps its error object', async () => {
    const error = { code: -32000, message: 'No such thing', data: { code: 'MINE' } }
    const url = await serveJson(({ id, method, params }) =>
      method === 'echo' ? { id, result: params } : { id, error },
    )
    const server = http.jsonRpc(url, { name: 'The oracle' })
    expect(await Promise.all([server.call('echo', 1), server.call('echo', 2, 3)])).toEqual([[1], [2, 3]])
    await expect(server.call('other')).rejects.toMatchObject({
      ...failure('NODE_REFUSED', /^The oracle refused other: No such thing$/),
      cause: error,
    })
  })

  test('a server that is down, or that speaks something else, is unavailable', async () => {
    const down = await serve((_, response) => response.writeHead(503).end('Busy'))
    await expect(http.jsonRpc(down).call('m')).rejects.toMatchObject(failure('NODE_UNAVAILABLE', /answered 503: Busy/))
    for (const answer of [{ hello: 1 }, null, 'text']) {
      const other = http.jsonRpc(await serveJson(() => answer))
      await expect(other.call('m')).rejects.toMatchObject(failure('NODE_UNAVAILABLE', /does not speak JSON-RPC/))
    }
  })

  test('a batch that is refused as a whole, or answered in part, leaves no call waiting', async () => {
    const outcomes = async (answer) => {
      const node = new ExecutionClient(await serveJson(answer), network)
      const settled = await Promise.allSettled([node.call('a'), node.call('b')])
      return settled.map(({ value, reason }) => value ?? reason.message)
    }
    expect(await outcomes(() => ({ id: null, error: { message: 'Too many' } }))).toEqual([
      'The node refused a: Too many',
      'The node refused b: Too many',
    ])
    expect(await outcomes(([{ id }]) => [{ id, result: 1 }])).toEqual([1, expect.stringMatching(/did not answer that/)])
  })
})

describe('an execution node', () => {
  const header = { hash: HASH, parentHash: HASH, mixHash: HASH, number: '0x10', timestamp: '0xc', gasUsed: '0x0' }
  const block = { ...header, gasLimit: '0x5208', baseFeePerGas: '0x7', transactions: [HASH] }

  test("gives blocks and accounts as numbers, with a tick's calls in one batch", async () => {
    const { node, batches } = await serveNode({
      eth_getBlockByNumber: (number) => (number === '0x10' ? block : null),
      eth_getTransactionCount: () => '0x2',
      eth_getBalance: (_, { blockHash }) => (blockHash === HASH ? '0xff' : '0x0'),
      eth_getCode: () => '0x',
    })
    expect(await Promise.all([node.block(16n), node.block(17n), node.account(ADDRESS, HASH)])).toMatchObject([
      { number: 16n, timestamp: 12n, gasLimit: 21_000n, baseFee: 7n, excessBlobGas: 0n, prevRandao: HASH },
      undefined,
      { nonce: 2n, balance: 255n, code: '0x' },
    ])
    expect(batches).toEqual([5])
  })

  test('that gives a malformed reply is refused by the field', async () => {
    const { node } = await serveNode({
      eth_getBlockByHash: () => ({ ...block, gasLimit: 30 }),
      eth_chainId: () => 'one',
    })
    await expect(node.block(HASH)).rejects.toMatchObject(failure('REPLY_INVALID', /eth_getBlockByHash.gasLimit/))
    await expect(node.chainId()).rejects.toMatchObject(failure('REPLY_INVALID', /must be a number in hex/))
  })
})

describe('a beacon node', () => {
  test('is asked under the token in its URL, which no error quotes', async () => {
    const duty = { slot: '33', pubkey: `0x${'AA'.repeat(48)}` }
    const url = await serveJson((_, path) => ({
      data: path === '/secret/eth/v1/validator/duties/proposer/1' ? [duty] : [{}],
    }))
    const beacon = new BeaconClient(`${url}/secret`, http)
    expect(await beacon.proposerDuties(1)).toEqual([{ slot: 33, pubkey: duty.pubkey.toLowerCase() }])
    const error = await beacon.get('/eth/v1/other', z.array(z.object({ root: z.string() }))).catch((error) => error)
    expect(error).toMatchObject(failure('REPLY_INVALID', /eth\/v1\/other: data.0.root/))
    expect(error.message).not.toContain('secret')
  })

  test('has its events read whole when they span several lines, after one that is damaged', async () => {
    const withdrawals = [{ index: '1', validator_index: '2', address: ADDRESS, amount: '18446744073709551615' }]
    const data = { proposal_slot: '7', parent_block_hash: HASH, payload_attributes: { prev_randao: HASH, withdrawals } }
    const lines = JSON.stringify({ data }, null, 1).replace(/^/gm, 'data: ')
    const url = await serve((_, response) => response.write(`data: {\n\n: hello\n\nevent: x\n${lines}\n\n`))
    const warn = vi.fn()
    const event = await new Promise((resolve) => {
      onTestFinished(new BeaconClient(url, http).followAttributes({ warn }, resolve).close)
    })
    expect(event).toMatchObject({ slot: 7, withdrawals: [{ index: 1, validatorIndex: 2, amount: 2n ** 64n - 1n }] })
    expect(warn).toHaveBeenCalledOnce()
  })
})

test.each([
  ['in one piece', `data: ${'x'.repeat(101)}\n\n`],
  ['in a line that never ends', `data: ${'x'.repeat(101)}`],
  ['in short lines that never end', 'data: xxxxxxxxx\n'.repeat(20)],
])('an event over the limit %s ends its stream, and names the limit', async (_, sent) => {
  const url = await serve((_, response) => response.write(`data: ${'x'.repeat(100)}\n\n${sent}`))
  const seen = []
  const reading = http.events(url, { maxBytes: 100 }, (data) => seen.push(data.length))
  await expect(reading).rejects.toMatchObject(failure('REPLY_TOO_LARGE', /limit of 100 bytes/))
  expect(seen).toEqual([100])
})

test('a reply is refused once it is over its limit, announced or not, or comes in endless tiny pieces', async () => {
  const ask = async (write, maxBytes) => {
    const upstream = http.upstream(new URL(await serve((_, response) => write(response))))
    return upstream.send({ method: 'GET', path: '/', deadline: performance.now() + 60_000, maxBytes })
  }
  const inTinyPieces = (response) => {
    for (let count = 0; count < 9000; count++) response.write('x')
  }
  expect(String((await ask((response) => response.end('12345'), 5)).body)).toBe('12345')
  for (const write of [(response) => response.end('123456'), (response) => response.write('123456')])
    await expect(ask(write, 5)).rejects.toMatchObject(failure('REPLY_TOO_LARGE', /limit of 5 bytes/))
  await expect(ask(inTinyPieces, 2 ** 20)).rejects.toMatchObject(failure('REPLY_TOO_LARGE', /tiny pieces/))
})

test("a Constraints API's error names the relay, and keeps its status", async () => {
  const url = await serve((_, response) => response.writeHead(403).end('Not you'))
  await expect(ConstraintsApi.at({ id: 'one', url }, http).constraints(1, {}, Infinity)).rejects.toMatchObject({
    message: 'the relay one: it answered 403: Not you',
    status: 403,
  })
})
