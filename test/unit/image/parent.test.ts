// The parent by itself, over a Unix socket.
import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { expect, onTestFinished, test, vi } from 'vitest'
import { parentSource } from '../../../image/init/time-sources.js'
import { startParent } from '../../../image/parent/daemon.js'
import { encodeFrame, encodePayload } from '../../../runtime/bus/frame.js'
import { folderWith } from '../../support/folders.js'
import { echoServer, halfOpenServer, linkTo, parentFrom } from '../../support/parents.js'

const parentWith = (options) => parentFrom(startParent, options)
const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable(),
    (error) => error,
  )

/** The near end of a connection of the test's own. Nothing listens there, and nothing else can take its port. */
async function refusingAddress() {
  const socket = connect({ host: '127.0.0.1', localAddress: '127.0.0.1', port: (await echoServer()).split(':')[1] })
  onTestFinished(() => void socket.destroy())
  await once(socket, 'connect')
  return `127.0.0.1:${socket.localPort}`
}

test.each([
  ['*.0.0.1:PORT', true],
  ['*:PORT', true],
  ['http://127.0.0.1:PORT/path', true],
  ['*.27.0.0.1:PORT', false],
  ['127.0.0.2:*', false],
  ['*:1', false],
])('the allowed target %s lets a loopback server be reached: %s', async (entry, isAllowed) => {
  const target = await echoServer()
  const link = linkTo(await parentWith({ allow: [entry.replace('PORT', target.split(':')[1])] }))
  const outcome = await link.open('connect', target).then(
    (socket) => socket.destroy() && 'open',
    ({ code }) => code,
  )
  expect(outcome).toBe(isAllowed ? 'open' : 'CONNECT_NOT_ALLOWED')
})

test('refused, reset, silent and garbled connections leave nothing behind, beyond every limit', async () => {
  const good = await echoServer()
  const resets = await halfOpenServer((socket) => socket.resetAndDestroy())
  const dead = await refusingAddress()
  const parent = await parentWith({ allow: ['127.0.0.1:*'] })
  const link = linkTo(parent)
  const raw = () =>
    connect(parent.path)
      .on('error', () => {})
      .resume()
  const closed = (socket) => new Promise((resolve) => socket.once('close', resolve))

  const silent = []
  for (let count = 0; count < 300; count++) await once(silent.at(silent.push(raw()) - 1), 'connect')
  const unknown = encodeFrame({ kind: 1, id: 1, context: 0, port: 99, amount: 0, payload: encodePayload(null) })
  for (const bytes of [Buffer.from('GET / HTTP/1.1\r\n\r\n'), Buffer.of(0, 0, 0, 2, 1, 2), Buffer.of(0, 0), unknown])
    await closed(raw().end(bytes))
  expect((await failureOf(link.open('accept', 'no such ticket'))).code).toBe('TICKET_UNKNOWN')
  expect((await failureOf(link.open('bus', { format: 2 }))).code).toBe('PARENT_FORMAT')
  for (let round = 0; round < 90; round++) {
    const failures = await Promise.all(Array.from({ length: 50 }, () => failureOf(link.open('connect', dead))))
    expect([...new Set(failures.map(({ code }) => code))]).toEqual(['ECONNREFUSED'])
    await link.open('connect', resets).then(
      (socket) => closed(socket.resume().end()),
      () => {},
    )
    ;(await link.open('connect', good)).destroy()
  }

  expect(String(await buffer((await link.open('connect', good)).end('still here')))).toBe('still here')
  await vi.waitFor(async () => expect(await parent.metric('redoubt_parent_open_connections')).toBe(0), {
    timeout: 30_000,
  })
  await vi.waitFor(() => expect(silent.filter((socket) => !socket.destroyed)).toEqual([]), { timeout: 30_000 })
})

test('the store needs the claim, and a name cannot leave its folder', async () => {
  const link = linkTo(await parentWith())
  expect((await failureOf(link.call('list', null))).code).toBe('PARENT_UNCLAIMED')
  await link.call('claim', { session: 'one', resumes: false })
  for (const name of ['../lock', '/etc/x', '.', 'a/b']) {
    expect((await failureOf(link.call('create', { name, bytes: Buffer.of(1) }))).code).toBe('PARENT_PROTOCOL')
  }
  expect(await link.call('list', null)).toEqual([])
})

test('it tells the time, and keeps control characters out of its log', async () => {
  const parent = await parentWith()
  const link = linkTo(parent)
  const before = Date.now()
  const time = await link.call('time', null)
  expect([time >= before, time <= Date.now()]).toEqual([true, true])
  expect(Math.abs(await parentSource(link).offsetMs())).toBeLessThanOrEqual(Date.now() - before)
  await link.call('log', ['one\n\x1b[2Jtwo'])
  expect(parent.logs).toEqual(['one\\n\\u001b[2Jtwo\n'])
})

test('it answers the heartbeat, and no other byte', async () => {
  const path = join(folderWith(), 'heartbeat')
  await parentWith({ heartbeat: `unix:${path}` })
  expect([...(await buffer(connect(path).end(Buffer.of(0xb7))))]).toEqual([0xb7])
  expect([...(await buffer(connect(path).end(Buffer.of(1))))]).toEqual([])
})
