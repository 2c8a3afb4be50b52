// Eight relays in a process of their own. Each has a signed Deneb bid ready, in JSON, which every peer can read.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { ssz } from '@lodestar/types'
import { CHAIN, makeBid, makeBlock, newKey, SLOTS } from '../support/builder-messages.js'

const urls = []
for (const value of [3n, 5n, 2n, 8n, 1n, 7n, 4n, 6n]) {
  const key = newKey()
  const bid = makeBid(makeBlock(SLOTS.deneb), key, value * 10n ** 16n)
  const body = Buffer.from(JSON.stringify({ version: 'deneb', data: ssz.deneb.SignedBuilderBid.toJson(bid) }))
  const headers = { 'content-type': 'application/json', 'content-length': body.length }
  const server = createServer({ keepAliveTimeout: 120_000 }, ({ url }, response) =>
    url.includes('/header/') ? response.writeHead(200, headers).end(body) : response.end(),
  )
  await once(server.listen(0, '127.0.0.1'), 'listening')
  urls.push(`http://${key.toPublicKey().toHex()}@127.0.0.1:${server.address().port}`)
}
process.on('disconnect', () => process.exit())
process.send({ urls, genesis: CHAIN.genesis_time_secs })
