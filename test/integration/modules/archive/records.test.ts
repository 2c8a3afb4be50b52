import { keccak256 } from 'viem'
import { expect, onTestFinished, test } from 'vitest'
import { boot, eventually, manifestOf } from '../../../support/enclaves.js'
import { openGatewayNet } from '../../../support/gateway.js'
import { toolbox } from '../../../support/orders.js'
import { bids, emit, metricOf, recordSource } from '../../../support/records.js'
import { httpServer } from '../../../support/relays.js'

const rowsIn = ({ logs }, table) =>
  logs.flatMap(({ msg, data }) => (msg === 'Record' && data.table === table ? data : []))
const withSource = (config) =>
  boot(
    manifestOf({
      source: recordSource(),
      archive: { use: 'archive', config: { sources: ['source'], flush_ms: 10, ...config } },
    }),
  )

test('blocks, bids, bundles and commitments come out as JSON lines, with nothing of what did not land', async () => {
  const config = { sources: ['builder', 'gateway', 'pbs'], flush_ms: 10 }
  const net = await openGatewayNet({ modules: () => ({ archive: { use: 'archive', config } }) })
  onTestFinished(net.close)
  const [ann, bob, cat] = net.users
  const raws = [
    await net.tx(ann),
    await net.tx(ann, { ...toolbox('fail', 'no'), ahead: 1 }),
    await net.tx(bob, toolbox('fail', 'no')),
  ]
  const landing = await net.send(ann, raws.slice(0, 2), { droppingTxHashes: [keccak256(raws[1])] })
  const failing = await net.send(bob, [raws[2]])
  const slot = (await net.openSlot()) + 1
  await net.commit(slot, net.tx(cat))
  const block = await net.endSlot(landing, failing)
  for (let count = 0; count < 2; count++) await net.endSlot()

  await eventually(() =>
    expect(rowsIn(net, 'bundles')).toMatchObject([
      {
        signer: ann.address.toLowerCase(),
        status: 'landed',
        block_number: block.number,
        landed_transactions: [landing.hashes[0]],
      },
      { signer: bob.address.toLowerCase(), status: 'missed', landed_transactions: [] },
    ]),
  )
  const ofBlock = (table) => rowsIn(net, table).filter(({ block_hash }) => block_hash === block.hash)
  expect(ofBlock('blocks')).toMatchObject([
    { slot: block.slot, value: String(block.value), transactions: 3, proven: 1 },
  ])
  expect(
    ofBlock('bids')
      .map(({ source, outcome }) => `${source} ${outcome}`)
      .sort(),
  ).toEqual(['builder ok', 'pbs won'])
  expect(rowsIn(net, 'commitments')).toMatchObject([{ slot, sender: cat.address.toLowerCase() }])
  for (const raw of raws.slice(1))
    for (const trace of [raw, keccak256(raw)]) expect(JSON.stringify(net.logs)).not.toContain(trace.slice(-40))
})

test('only named fields leave, and a record that does not fit is counted and stops no other', async () => {
  const enclave = await withSource()
  const hash = `0x${'ab'.repeat(32)}`
  const bundle = {
    table: 'bundles',
    bundle_hash: hash,
    signer: hash.slice(0, 42),
    status: 'missed',
    block_number: 1,
    arrival_us: 1,
    first_builder: 'x',
  }
  await emit(enclave, [
    null,
    { table: 'secrets' },
    { ...bids(1, 1)[0], slot: -1 },
    { ...bundle, txs: ['0x02'], landed_transactions: [hash] },
  ])
  const provenance = {
    id: 'source/only/3',
    source: 'source',
    enclave: expect.any(String),
    time: expect.any(Number),
    time_ms: expect.any(Number),
  }
  await eventually(() =>
    expect(rowsIn(enclave, 'bundles')).toEqual([{ ...bundle, ...provenance, landed_transactions: [] }]),
  )
  expect(await metricOf(enclave, 'archive_lost_rows_total')).toBe(3)
})

test('a full spool is loud, and then drains whole, in merged batches of bounded size', async () => {
  let isUp = false
  const batches = []
  const { url } = await httpServer(({ body }, response) => {
    if (isUp && body.length > 0)
      batches.push(
        String(body)
          .trimEnd()
          .split('\n')
          .map((line) => JSON.parse(line).slot),
      )
    response.writeHead(isUp ? 200 : 503).end()
  })
  const enclave = await withSource({ clickhouse_url: url, spool_mib: 1, batch_rows: 2000 })
  await emit(enclave, bids(0, 10_000))
  await eventually(async () => expect(await metricOf(enclave, 'archive_spool_full')).toBe(1))
  expect(enclave.logs.filter(({ level }) => level === 'error')).toMatchObject([
    { msg: expect.stringMatching(/spool is full.*spool_mib/) },
  ])
  isUp = true
  await eventually(async () => expect(await metricOf(enclave, 'archive_rows_total')).toBe(10_000))
  expect(batches.flat()).toEqual(bids(0, 10_000).map(({ slot }) => slot))
  expect(Math.max(...batches.map(({ length }) => length))).toBe(2000)
  expect([await metricOf(enclave, 'archive_spool_full'), await metricOf(enclave, 'archive_spool_rows')]).toEqual([0, 0])
})
