// One server that plays a relay which withholds its blocks, ClickHouse, and a node whose chain stands still.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { ssz } from '@lodestar/types'
import { makeBid, makeBlock, newKey, PARENT_HASH, PROPOSER } from '../../support/builder-messages.js'

/** Set `takesRows` to let inserts into `rows`, and `results` to answer JSON-RPC methods. The caller closes it. */
export async function openStandIn() {
  const key = newKey()
  const json = (response, value) =>
    response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(value))
  let bid = null

  const server = createServer(async (request, response) => {
    const body = await text(request).catch(() => '')
    if (request.url.includes('/builder/header/') && bid)
      return json(response, { version: 'fulu', data: ssz.fulu.SignedBuilderBid.toJson(bid) })
    if (request.url.includes('query=') && standIn.takesRows) {
      standIn.rows.push(...body.split('\n').filter(Boolean).map(JSON.parse))
      return response.end()
    }
    if (request.url !== '/node') return response.writeHead(404).end()
    const answer = ({ id, method }) => {
      const result = standIn.results[method]
      return { jsonrpc: '2.0', id, ...(result ? { result } : { error: { code: -32601, message: 'Not here' } }) }
    }
    const calls = JSON.parse(body || '[]')
    json(response, Array.isArray(calls) ? calls.map(answer) : answer(calls))
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')

  const host = `127.0.0.1:${server.address().port}`
  const standIn = {
    url: `http://${host}`,
    relay: { id: 'stand-in', url: `http://${key.toPublicKey().toHex()}@${host}` },
    takesRows: false,
    rows: [],
    results: {},
    /** Bids `value` in `slot`, and has the PBS module at `url` run the auction. Gives the step that signs the block. */
    async auction(url, chain, slot, value) {
      const block = makeBlock(slot, {}, { chain, fork: 'fulu' })
      bid = makeBid(block, key, value)
      await (await fetch(`${url}/eth/v1/builder/header/${slot}/${PARENT_HASH}/${PROPOSER}`)).arrayBuffer()
      return () =>
        fetch(`${url}/eth/v2/builder/blinded_blocks`, {
          method: 'POST',
          headers: { 'content-type': 'application/json', 'eth-consensus-version': 'fulu' },
          body: JSON.stringify(ssz.fulu.SignedBlindedBeaconBlock.toJson(block.blinded)),
        })
    },
    close: () => void server.close().closeAllConnections(),
  }
  return standIn
}
