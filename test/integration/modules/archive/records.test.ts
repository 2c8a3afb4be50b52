import { expect, test } from 'vitest'
import { boot, eventually, manifestOf } from '../../../support/enclaves.js'
import { bids, emit, metricOf, recordSource, rowsIn } from '../../../support/records.js'
import { httpServer } from '../../../support/relays.js'

const withSource = (config) =>
  boot(
    manifestOf({
      source: recordSource(),
      archive: { use: 'archive', config: { sources: ['source'], flush_ms: 10, ...config } },
    }),
  )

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
