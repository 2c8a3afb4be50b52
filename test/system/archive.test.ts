import { readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { clickHouse } from '../support/clickhouse.js'
import { boot, eventually, manifestOf, tcpServer } from '../support/enclaves.js'
import { folderWith, ROOT } from '../support/folders.js'
import { openGatewayNet } from '../support/gateway.js'
import { bids, emit, metricOf, recordSource } from '../support/records.js'

const QUERIES = [...readFileSync(join(ROOT, 'docs/archive.md'), 'utf8').matchAll(/```sql\n(.*?)\n```/gs)].map(
  ([, sql]) => sql,
)

async function archiveTo(url, config = {}) {
  const archive = {
    use: 'archive',
    config: { sources: ['source'], clickhouse_url: { secret: 'url' }, flush_ms: 50, ...config },
  }
  const state = folderWith()
  const enclave = await boot(manifestOf({ source: recordSource(), archive }), { state })
  await enclave.provision({ 'archive.url': url })
  return { ...enclave, state }
}

test('through an outage under load and kills in mid-drain, the documented query has each of 100,000 rows once', {
  timeout: 300_000,
}, async () => {
  const server = await clickHouse()
  let [inserts, killAt] = [0, []]
  // The module dies when ClickHouse has stored a batch, before it hears so.
  const wire = await tcpServer((socket) => {
    const onward = connect(server.port, '127.0.0.1')
      .on('error', () => {})
      .on('close', () => socket.destroy())
    let isInsert = false
    socket
      .on('data', (bytes) => {
        if (bytes.includes('POST /')) isInsert = bytes.includes('query=INSERT')
      })
      .pipe(onward)
    onward.on('data', (bytes) => {
      if (!isInsert || !bytes.includes('200 OK') || !killAt.includes(++inserts)) return socket.write(bytes)
      process.kill(enclave.starts('archive').at(-1).pid, 'SIGKILL')
      onward.destroy()
    })
  })
  const enclave = await archiveTo(`http://${server.login}@${wire}`, { batch_rows: 5000 })
  const stored = async () => Number(await server.query('SELECT count() FROM redoubt.bids'))
  for (let first = 0; first < 100_000; first += 5000) {
    await emit(enclave, bids(first, 5000))
    if (first !== 25_000) continue
    await eventually(async () => expect(await stored()).toBeGreaterThan(0))
    await server.kill()
  }
  await eventually(async () => expect(await enclave.inModule('source', () => held.first)).toBe(100_000))
  expect(await metricOf(enclave, 'archive_spool_rows')).toBeGreaterThanOrEqual(70_000)
  expect(readFileSync(join(enclave.state, 'store/archive.store')).includes('a relay')).toBe(false)

  killAt = [inserts + 3, inserts + 9]
  await server.start()
  await server.query('SYSTEM STOP MERGES')
  await eventually(async () =>
    expect([enclave.starts('archive').length, await metricOf(enclave, 'archive_spool_rows')]).toEqual([3, 0]),
  )
  expect(await stored()).toBeGreaterThan(100_000)
  const slots = (await server.rows(QUERIES[0])).map(({ slot }) => Number(slot))
  expect(slots.sort((a, b) => a - b)).toEqual(Array.from({ length: 100_000 }, (_, at) => at))
})

test('hostile text in a field stays text, and a table that was dropped is made again', async () => {
  const server = await clickHouse()
  const enclave = await archiveTo(`http://${server.login}@127.0.0.1:${server.port}`)
  const texts = [
    "'); DROP TABLE redoubt.bids; --",
    '"}\n{"slot":666,"relay":"forged',
    '\\',
    '\\N',
    'a\tb\r\n\0c',
    '`{x:String}` \u2028 💥',
  ]
  const cases = [...texts.map((text) => [text, text]), [`${'x'.repeat(1023)}💥`, `${'x'.repeat(1023)}\ufffd`]]
  await emit(
    enclave,
    cases.map(([text], slot) => ({ table: 'bids', slot, relay: text, outcome: 'ok', detail: text })),
  )
  const read = () => server.rows('SELECT hex(relay) AS r, hex(detail) AS d FROM redoubt.bids FINAL ORDER BY slot')
  const hex = (text) => Buffer.from(text).toString('hex').toUpperCase()
  await eventually(async () => expect(await read()).toEqual(cases.map(([, text]) => ({ r: hex(text), d: hex(text) }))))
  await server.query('DROP DATABASE redoubt')
  await emit(enclave, bids(1, 1))
  await eventually(async () => expect(await read()).toHaveLength(1))
})

test("the built-in modules' records fit their tables, and every documented query finds some", async () => {
  const server = await clickHouse()
  const config = {
    sources: ['builder', 'pbs', 'gateway'],
    clickhouse_url: `http://${server.login}@127.0.0.1:${server.port}`,
    flush_ms: 50,
  }
  const net = await openGatewayNet({ modules: () => ({ archive: { use: 'archive', config } }) })
  onTestFinished(net.close)
  const [ann, bob] = net.users
  await net.commit((await net.openSlot()) + 1, net.tx(bob))
  const order = await net.send(ann, [net.tx(ann)])
  for (let count = 0; count < 3; count++) await net.endSlot(order)
  for (const sql of [...QUERIES, ...['blocks', 'commitments'].map((table) => `SELECT * FROM redoubt.${table}`)])
    await eventually(async () => expect(await server.rows(sql), sql).not.toEqual([]))
  const [bundle] = await server.rows(
    'SELECT landed_transactions, abs(toInt64(now()) - toInt64(time)) < 600 AS recent FROM redoubt.bundles',
  )
  expect(bundle).toEqual({ landed_transactions: order.hashes, recent: 1 })
})
