import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { guardPeerHeaders } from '../../../attestation/index.js'
import { dial, listen } from './loopback.js'

test('a client cannot pass the headers off with underscores, or as trailers', async () => {
  const server = createServer(async (request, response) => {
    await text(request)
    response.end(JSON.stringify([request.headers, request.rawHeaders, request.trailers, request.rawTrailers]))
  })
  const socket = await dial(await listen(guardPeerHeaders(server)))
  socket.write('POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nX_Flashbots_Measurement: forged\r\n')
  socket.write('Transfer-Encoding: chunked\r\n\r\n0\r\nX-Flashbots-Measurement: forged\r\nDigest: kept\r\n\r\n')
  const seen = await text(socket)
  expect(seen).toContain('kept')
  expect(seen).not.toContain('forged')
})
