import { join } from 'node:path'
import { folderWith, ROOT } from './folders.js'

const SOURCE = `
import puppet from './puppet.js'
const held = { first: 0, records: [] }
globalThis.held = held
export default { ...puppet, services: { records(cursor) {
  held.first += held.records.splice(0, (cursor?.next ?? 0) - held.first).length
  return { run: 'only', first: held.first, records: held.records.slice(0, 500) }
} } }`

/** A puppet that is a source for the archive. What a test pushes to `held.records` in it waits for the archive. */
export function recordSource() {
  const folder = folderWith({ 'source.js': SOURCE.replace('./puppet.js', join(ROOT, 'test/support/puppet-module.js')) })
  return { source: join(folder, 'source.js'), listen: { puppet: { address: '127.0.0.1:0' } } }
}

export const emit = (enclave, records) => enclave.inModule('source', (_, list) => held.records.push(...list), records)

export const bids = (first, count) =>
  Array.from({ length: count }, (_, at) => ({ table: 'bids', slot: first + at, relay: 'a relay', outcome: 'ok' }))

export async function metricOf(enclave, name) {
  const lines = (await enclave.fetch('/metrics')).text.split('\n').filter((line) => line.startsWith(`${name}{`))
  return lines.length === 0 ? undefined : lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
}

/** What an archive without ClickHouse has written to the log. */
export const rowsIn = ({ logs }, table) =>
  logs.flatMap(({ msg, data }) => (msg === 'Record' && data.table === table ? data : []))
