import { expect, test } from 'vitest'
import { makeBlock, newKey } from '../../../support/builder-messages.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { STREAM, streaming } from '../../../support/pbs-peers.js'
import { startRelay } from '../../../support/relays.js'

test('a stream that stays open ends at the deadline, and a flooding or oversized one costs no other bid', async () => {
  const open = await streaming((stream, frame) => stream.send(frame(5n)))
  const flood = await streaming((stream, frame) => {
    const forged = frame(99n, { signer: newKey() })
    for (let sent = 0; sent < 10_000; sent++) stream.send(forged)
  })
  const huge = await streaming((stream) => stream.send(Buffer.alloc(6 * 2 ** 20, 1)))
  const pbs = await runPbs(
    { open: [open, STREAM], flood: [flood, STREAM], huge: [huge, STREAM] },
    { timeout_get_header_ms: 3000 },
  )
  expect(await pbs.best()).toBe(5n)
  expect(await pbs.outcomes()).toEqual({ open: 'won', flood: 'signature', huge: 'no-bid' })
})

test.each([
  ['is refused', (socket) => socket.end('HTTP/1.1 401 Unauthorized\r\n\r\n')],
  ['hangs', () => {}],
])('a relay whose handshake %s is asked over HTTP', async (_, onUpgrade) => {
  const relay = (await startRelay()).offer(makeBlock(), 3n)
  relay.server.on('upgrade', (_, socket) => onUpgrade(socket.on('error', () => {})))
  expect(await (await runPbs({ relay: [relay, STREAM] }, { timeout_get_header_ms: 4000 })).best()).toBe(3n)
})
