// Each bad relay here would hold a request for good, so an answer at all shows that the deadline was kept.
import { once } from 'node:events'
import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import { makeBlock, newKey, SLOTS } from '../../../support/builder-messages.js'
import { puppet, tcpServer } from '../../../support/enclaves.js'
import { startPbs } from '../../../support/pbs-enclave.js'
import { JSON_TYPE, SSZ, startRelay } from '../../../support/relays.js'
import { eventually } from '../../../support/waiting.js'

const MEGABYTE = Buffer.alloc(2 ** 20, ' ')

/** Writes `piece` until `count` are sent or the peer hangs up. */
async function pour(response, piece, count) {
  const closed = once(response, 'close')
  for (let sent = 0; sent < count && !response.destroyed; sent++) {
    if (!response.write(piece)) await Promise.race([once(response, 'drain'), closed])
  }
  response.end()
}

const MISDEEDS = {
  hangs: ['timeout', () => {}],
  resets: ['unreachable', ({ socket }) => socket.resetAndDestroy()],
  'breaks off': ['unreachable', ({ socket }) => socket.end('HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{')],
  'speaks no HTTP': ['unreachable', ({ socket }) => socket.end('SSH-2.0\r\n')],
  drips: [
    'timeout',
    (_, response) => {
      const timer = setInterval(() => response.write(' '), 20)
      response.on('close', () => clearInterval(timer))
    },
  ],
  'sends 100 MB': ['too-large', (_, response) => pour(response, MEGABYTE, 100)],
  'announces 100 MB': [
    'too-large',
    (_, response) => pour(response.setHeader('content-length', 100 * 2 ** 20), MEGABYTE, 100),
  ],
  'sends single bytes': [
    'too-large',
    ({ socket }) => socket.end(`HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n${'1\r\n \r\n'.repeat(10 ** 6)}`),
  ],
  'keeps saying continue': [
    'too-large',
    ({ socket }) => socket.write('HTTP/1.1 102 Processing\r\n\r\n'.repeat(10 ** 4)),
  ],
  'nests JSON': [
    'undecodable',
    (_, response) => response.setHeader('content-type', JSON_TYPE).end('['.repeat(4 * 2 ** 20)),
  ],
  'sends noise as SSZ': ['undecodable', (_, response) => response.setHeader('content-type', SSZ).end(MEGABYTE)],
  redirects: ['status', (_, response) => response.writeHead(307, { location: 'http://127.0.0.1:1/' }).end()],
}

async function badRelays(route) {
  const entries = Object.entries(MISDEEDS).map(async ([id, [, misdeed]]) => [
    id,
    await startRelay({ [route]: misdeed }),
  ])
  return Object.fromEntries(await Promise.all(entries))
}

test('no bad relay costs the best valid bid, in this slot or the next', async () => {
  const held = []
  const late = await startRelay({ header: (...exchange) => held.push(exchange) })
  const relays = {
    ...(await badRelays('header')),
    late,
    'has the wrong key': await startRelay(),
    'is not listening': { url: late.url.replace(late.host, '127.0.0.1:1') },
    'never shakes hands': { url: `https://${late.pubkey}@${await tcpServer(() => {})}` },
    good: await startRelay(),
  }
  const pbs = await startPbs(relays, { timeout_get_header_ms: 3000 })
  for (const slot of [100, 101]) {
    relays.good.offer(makeBlock(slot), BigInt(slot))
    relays['has the wrong key'].offer(makeBlock(slot), 999n, newKey())
    late.offer(makeBlock(slot), 999n)
    expect(await pbs.best(slot)).toBe(BigInt(slot))
    for (const [request, response] of held.splice(0)) late.honest.header(request, response)
    expect(await pbs.outcomes(slot)).toEqual({
      ...Object.fromEntries(Object.entries(MISDEEDS).map(([id, [outcome]]) => [id, outcome])),
      late: 'timeout',
      'has the wrong key': 'signature',
      good: 'won',
      'is not listening': 'unreachable',
      'never shakes hands': 'timeout',
    })
  }
  expect(pbs.enclave.starts('pbs')).toHaveLength(1)
})

test('no bad relay costs the payload, though all of them answer first', async () => {
  const block = makeBlock()
  const other = { ...block.revealed.executionPayload, transactions: [Buffer.from('another')] }
  const relays = {
    ...(await badRelays('blinded_blocks')),
    'reveals another payload': (await startRelay()).offer(
      { ...block, revealed: { ...block.revealed, executionPayload: other } },
      1n,
    ),
    good: (await startRelay()).offer(block, 1n),
  }
  const finished = async () => (await pbs.record()).submissions[0].relays.map(({ relay }) => relay)
  relays.good.on.blinded_blocks = async (request, response) => {
    await eventually(async () =>
      expect(await finished()).toEqual(
        expect.arrayContaining(['reveals another payload', 'sends 100 MB', 'nests JSON']),
      ),
    )
    relays.good.honest.blinded_blocks(request, response)
  }
  const pbs = await startPbs(relays, { timeout_get_payload_ms: 40_000 })
  const response = await pbs.submit(block, { accept: SSZ })
  const expected = ssz.fulu.ExecutionPayloadAndBlobsBundle.serialize(block.revealed)
  expect(Buffer.from(await response.arrayBuffer()).equals(expected)).toBe(true)
  expect((await pbs.record()).submissions).toMatchObject([{ deliveredBy: 'good' }])
})

test('with only bad relays, a block, registrations and the status each get a 502 that names them', async () => {
  const bad = Object.fromEntries(['status', 'validators', 'blinded_blocks'].map((route) => [route, MISDEEDS.drips[1]]))
  // As long as the status route waits in any case.
  const limits = { timeout_get_payload_ms: 3000, timeout_register_validator_ms: 3000 }
  const pbs = await startPbs({ dripper: await startRelay(bad) }, limits)
  const requests = [
    pbs.submit(makeBlock()),
    pbs.register(Buffer.alloc(180), SSZ),
    fetch(`${pbs.url}/eth/v1/builder/status`),
  ]
  for (const response of await Promise.all(requests)) {
    expect(await response.json()).toEqual({ code: 502, message: expect.stringContaining('dripper: it did not answer') })
  }
})

test('killing other modules in the middle of a slot costs neither the bid nor the block', async () => {
  const block = makeBlock()
  const relay = (await startRelay()).offer(block, 3n)
  const modules = { signer: { use: 'signer', config: { chain: 'hoodi' } }, reader: puppet({ calls: ['pbs.slots'] }) }
  const pbs = await startPbs({ relay }, {}, { modules })
  for (const [route, victim] of [
    ['header', 'signer'],
    ['blinded_blocks', 'reader'],
  ]) {
    relay.on[route] = (request, response) => {
      process.kill(pbs.enclave.starts(victim)[0].pid, 'SIGKILL')
      relay.honest[route](request, response)
    }
  }
  expect(await pbs.best(SLOTS.fulu)).toBe(3n)
  expect((await pbs.submit(block)).status).toBe(200)
  await eventually(() =>
    expect(['signer', 'reader', 'pbs'].map((name) => pbs.enclave.starts(name).length)).toEqual([2, 2, 1]),
  )
})
