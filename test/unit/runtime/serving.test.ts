import { once } from 'node:events'
import { get } from 'node:https'
import { PassThrough } from 'node:stream'
import { text } from 'node:stream/consumers'
import {
  CodedError,
  HttpError,
  httpRouter,
  httpServer,
  httpsServer,
  jsonReply,
  RPC_CODES,
  RpcError,
  readParam,
  rpcServer,
} from 'redoubt/module'
import { describe, expect, onTestFinished, test } from 'vitest'
import * as z from 'zod'
import { selfSigned } from '../../support/certificates.js'
import { dial, dialMany, unfinishedPost } from '../../support/strangers.js'
import { eventually } from '../../support/waiting.js'

const KIB = 1024

async function listening(server) {
  onTestFinished(() => void server.close().closeAllConnections())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

async function ask(url, init) {
  const response = await fetch(url, init)
  return [response.status, await response.text()]
}

const post = (url, body) => ask(url, { method: 'POST', body })
const measure = async ({ body }) => jsonReply((await body()).length)
const refusedWith = (status, message) => [status, JSON.stringify({ code: status, message })]

/** A server that also tells how many bytes it has read, so that a test can wait for a stranger's to arrive. */
async function serve(options) {
  const server = httpServer({ routes: { 'POST /': measure, 'GET /': () => ({}) }, ...options })
  const sockets = []
  server.on('connection', (socket) => sockets.push(socket))
  const url = await listening(server)
  const farEnd = (near) => sockets.find(({ remotePort }) => remotePort === near.localPort)
  const arrived = (near) => eventually(() => expect(farEnd(near)?.bytesRead).toBe(near.bytesWritten))
  const hold = async (bytes, from, path = '/') => {
    const socket = await unfinishedPost(url + path, bytes, { localAddress: from })
    await arrived(socket)
    return socket
  }
  return { url, hold, arrived, farEnd }
}

const statusOn = (socket) => eventually(() => Number(/^HTTP\/1.1 (\d+)/.exec(socket.heard())[1]))

describe('routes', () => {
  test('a request finds its route by method and path, with its parameters and query', async () => {
    const { url } = await serve({
      routes: {
        'GET /slots/:slot': ({ params, query, route, address }) =>
          jsonReply([params.slot, query.get('a'), route, address]),
        'GET /slots/latest': () => jsonReply('fixed'),
        'DELETE /slots/:slot': () => ({ status: 204 }),
        '/files.d/*': ({ method, path }) => ({ body: `${method} ${path}` }),
      },
      headers: { 'x-always': 'yes' },
    })
    expect(await ask(`${url}/slots/7?a=b?c`)).toEqual([200, '["7","b?c","/slots/:slot","127.0.0.1"]'])
    expect(await ask(`${url}/slots/latest`)).toEqual([200, '"fixed"'])
    expect(await ask(`${url}/slots/latest`, { method: 'DELETE' })).toEqual([204, ''])
    expect(await ask(`${url}/slots/7`, { method: 'HEAD' })).toEqual([200, ''])
    expect(await ask(`${url}/files.d/a/b`, { method: 'PUT' })).toEqual([200, 'PUT /files.d/a/b'])
    for (const path of ['/slots/7/8', '/filesxd/a']) {
      expect(await ask(url + path)).toEqual(refusedWith(404, 'There is no such route.'))
    }
    const { status, headers } = await fetch(`${url}/slots/7`, { method: 'POST' })
    expect([status, headers.get('allow'), headers.get('x-always')]).toEqual([405, 'GET,HEAD,DELETE', 'yes'])
  })

  test('a client is shown only an HttpError or a listed code, and the module hears of any other error', async () => {
    const errors = {
      shown: new HttpError(429, 'Slow down.'),
      listed: new CodedError('SLOT_PAST', 'Slot 7 has passed.'),
      coded: new CodedError('STORE_FULL', 'secret'),
      inherited: new CodedError('constructor', 'secret'),
      plain: new Error('secret'),
    }
    const failures = []
    const statuses = []
    const { url } = await serve({
      routes: { 'GET /:kind': ({ params }) => Promise.reject(errors[params.kind]) },
      statuses: { SLOT_PAST: 400 },
      onFailure: (error) => failures.push(error),
      onReply: (status) => statuses.push(status),
    })
    expect(await ask(`${url}/shown`)).toEqual(refusedWith(429, 'Slow down.'))
    expect(await ask(`${url}/listed`)).toEqual(refusedWith(400, 'Slot 7 has passed.'))
    for (const kind of ['coded', 'inherited', 'plain']) {
      expect(await ask(`${url}/${kind}`)).toEqual(refusedWith(500, 'Internal error. See the log.'))
    }
    expect(failures).toEqual([errors.coded, errors.inherited, errors.plain])
    expect(statuses).toEqual([429, 400, 500, 500, 500])
  })

  test('a reply that cannot be sent ends its connection, and no other', async () => {
    const failures = []
    const routes = {
      'GET /bad': () => ({ headers: { name: 'two\nlines' } }),
      'GET /none': () => {},
      'GET /': () => ({}),
    }
    const { url } = await serve({ routes, onFailure: (error) => failures.push(error) })
    for (const path of ['/bad', '/none']) await expect(fetch(url + path)).rejects.toThrow('fetch failed')
    expect([failures.length, await ask(url)]).toEqual([2, [200, '']])
  })

  test('a JSON body is checked against its schema, and no refusal quotes it', async () => {
    const schema = z.object({ bids: z.array(z.int()) })
    const { url } = await serve({
      routes: { 'POST /': async ({ json }) => jsonReply(await json(schema)) },
      limits: { values: 5 },
    })
    expect(await post(url, '{"bids":[1]}')).toEqual([200, '{"bids":[1]}'])
    expect(await post(url, '{"bids":[1,"a"]}')).toEqual([400, expect.stringContaining('"bids[1]: ')])
    expect(await post(url, 'secret')).toEqual(refusedWith(400, 'The body is not JSON'))
    expect(await post(url, '{"bids":[1,2,3,4,5]}')).toEqual([400, expect.stringContaining('limit of 5 JSON values')])
  })

  test('a stream is sent as it comes, and ends when its client leaves', async () => {
    const events = new PassThrough()
    const failures = []
    let hasEnded = false
    async function* ticks(signal) {
      try {
        yield 'tick'
        await once(events, 'never', { signal })
      } finally {
        hasEnded = true
      }
    }
    const routes = { 'GET /ticks': ({ signal }) => ({ body: ticks(signal) }), 'GET /events': () => ({ body: events }) }
    const { url } = await serve({ routes, onFailure: (error) => failures.push(error) })
    events.write('tick')
    for (const path of ['/ticks', '/events']) {
      const socket = await dial(url)
      socket.write(`GET ${path} HTTP/1.1\r\nhost: a\r\n\r\n`)
      await eventually(() => expect(socket.heard()).toContain('tick'))
      socket.destroy()
    }
    await eventually(() => expect([hasEnded, events.destroyed]).toEqual([true, true]))
    expect(failures).toEqual([])
  })

  test('the same routes answer without a server, and over TLS', async () => {
    const options = {
      routes: { 'POST /': measure, 'GET /': ({ address }) => ({ body: address }) },
      limits: { bodyBytes: 3 },
    }
    const answer = (body) => httpRouter(options)({ method: 'POST', url: '/', headers: {}, body: Buffer.from(body) })
    expect([await answer('abc'), await answer('abcd')]).toMatchObject([{ status: 200, body: '3' }, { status: 413 }])
    const certificate = selfSigned()
    const url = await listening(httpsServer(options, certificate))
    const [response] = await once(get(url.replace('http', 'https'), { ca: certificate.cert, agent: false }), 'response')
    expect(await text(response)).toBe('127.0.0.1')
  })

  test('a route or a limit that makes no sense is refused by name', () => {
    expect(() => httpServer({ routes: { 'get slots': measure } })).toThrow('The route "get slots" must be')
    expect(() => httpServer({ routes: {}, limits: { requestMs: 0 } })).toThrow('limits.requestMs is 0')
    expect(() => httpServer({ routes: {}, limits: { bodyBytes: 8, heldBytes: 9 } })).toThrow('at least 16')
  })
})

describe('bytes', () => {
  const limits = { bodyBytes: 64 * KIB, heldBytes: 256 * KIB }

  test('a body over its limit is refused by name, and its connection serves the next request', async () => {
    const { url } = await serve({ limits })
    const socket = await unfinishedPost(url, 300 * KIB)
    socket.write(' GET / HTTP/1.1\r\nhost: a\r\n\r\n')
    await eventually(() => expect(socket.heard()).toMatch(/^HTTP\/1.1 413.*limit of 65536 bytes.*HTTP\/1.1 200/s))
  })

  test('room is taken from the address that holds the most, however old the others are', async () => {
    const { url, hold } = await serve({ limits })
    const honest = await hold(60 * KIB)
    const hogs = []
    while (hogs.length < 8) hogs.push(await hold(48 * KIB, '127.0.0.2'))
    expect(await post(url, ' '.repeat(64 * KIB))).toEqual([200, String(64 * KIB)])
    expect([await statusOn(hogs[0]), hogs.at(-1).heard()]).toEqual([503, ''])
    expect(hogs[0].heard()).toContain('over the limit of 262144 bytes')
    honest.write(' ')
    expect(await statusOn(honest)).toBe(200)
  })

  test('within one address, neither an old small request nor a new large one loses its room', async () => {
    const { url, hold } = await serve({ limits })
    const small = await hold(100)
    const hogs = []
    while (hogs.length < 32) hogs.push(await hold(8 * KIB))
    expect(await post(url, ' '.repeat(64 * KIB))).toEqual([200, String(64 * KIB)])
    small.write(' ')
    expect([await statusOn(small), await statusOn(hogs[0])]).toEqual([200, 503])
  })

  test('a body in tiny pieces counts for the memory that they take', async () => {
    const { url } = await serve({ limits })
    const socket = await dial(url)
    socket.write(`POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n${'1\r\na\r\n'.repeat(2000)}`)
    expect(await statusOn(socket)).toBe(503)
  })

  test('whole bodies that a slow route holds leave room for others, also after their clients have gone', async () => {
    const working = []
    const slow = async ({ body, address }) => {
      await body()
      return new Promise((resolve) => working.push({ address, finish: () => resolve({}) }))
    }
    const { url, hold, arrived } = await serve({ limits, routes: { 'POST /': measure, 'POST /slow': slow } })
    const send = async (from) => {
      const socket = await hold(64 * KIB, from, '/slow')
      socket.write(' ')
      await arrived(socket)
      return socket
    }
    ;(await send('127.0.0.2')).destroy()
    for (let sent = 0; sent < 8; sent++) await send('127.0.0.2')
    await send('127.0.0.3')
    expect(await post(url, 'small')).toEqual([200, '5'])
    expect(working).toHaveLength(1)
    for (const turn of [1, 2]) {
      working.at(-1).finish()
      await eventually(() => expect(working).toHaveLength(turn + 1))
    }
    expect(working.map(({ address }) => address)).toContain('127.0.0.3')
  })

  test.each([KIB, 16 * KIB])('one address whose bodies of %i bytes fill a slow route delays no other', async (size) => {
    const working = []
    const slow = async ({ body, address }) => {
      await body()
      return new Promise(() => working.push(address))
    }
    const { url, arrived } = await serve({ limits, routes: { 'POST /': slow } })
    const send = async (localAddress, count) => {
      const socket = await dial(url, { localAddress })
      socket.write(`POST / HTTP/1.1\r\nhost: a\r\ncontent-length: ${size}\r\n\r\n${' '.repeat(size)}`.repeat(count))
      await arrived(socket)
    }
    const from = (address) => working.filter((each) => each === address).length
    const quarter = limits.heldBytes / 4 / size
    await send('127.0.0.2', quarter + 2)
    await send('127.0.0.3', 2)
    await eventually(() => expect([from('127.0.0.2'), from('127.0.0.3')]).toEqual([quarter, 1]))
  })

  test('replies that nobody reads give way too', async () => {
    const body = Buffer.alloc(16 * KIB * KIB)
    const { url, arrived, farEnd } = await serve({ limits, routes: { 'GET /': () => ({ body }) } })
    const ends = []
    for (const socket of await dialMany(url, 5)) {
      socket.pause().write('GET / HTTP/1.1\r\nhost: a\r\n\r\n')
      await arrived(socket)
      ends.push(farEnd(socket))
    }
    expect(ends.map(({ destroyed }) => destroyed)).toEqual([true, false, false, false, false])
    expect((await (await fetch(url)).arrayBuffer()).byteLength).toBe(body.length)
  })
})

describe('connections', () => {
  const limits = { connections: 32 }
  const request = async (socket) => {
    const before = socket.heard().length
    socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n')
    await eventually(() => expect(socket.heard().slice(before)).toContain('HTTP/1.1 200'))
  }

  test('the address with the most gives up its oldest, and a newcomer from it gets in', async () => {
    const { url } = await serve({ limits })
    const honest = await dial(url)
    const hogs = await dialMany(url, 50, { localAddress: '127.0.0.2' })
    await hogs[0].gone
    await request(honest)
    await request(await dial(url, { localAddress: '127.0.0.2' }))
  })

  test.each([
    ['never speak', ''],
    ['only begin a request', 'G'],
  ])('connections that %s go before an older one of the same address that is in use', async (_, start) => {
    const { url, arrived } = await serve({ limits })
    const honest = await dial(url)
    await request(honest)
    const hogs = []
    while (hogs.length < 80) {
      hogs.push(await dial(url))
      hogs.at(-1).write(start)
      await arrived(hogs.at(-1))
    }
    await hogs[40].gone
    await request(honest)
  })

  test('silent connections from many addresses go before the few that one address uses', async () => {
    const { url } = await serve({ limits })
    const honest = await dialMany(url, 3)
    for (const socket of honest) await request(socket)
    const hogs = []
    while (hogs.length < 60) hogs.push(await dial(url, { localAddress: `127.0.1.${hogs.length + 1}` }))
    await hogs[20].gone
    for (const socket of honest) await request(socket)
  })

  // Node alone would look only after 30 s.
  test('a silent connection, and a request that never ends, are ended after their time', {
    timeout: 20_000,
  }, async () => {
    const url = await listening(httpServer({ routes: { 'POST /': measure }, limits: { requestMs: 100 } }))
    const sockets = [await dial(url), await unfinishedPost(url, 10)]
    await Promise.all(sockets.map(({ gone }) => gone))
    expect(await statusOn(sockets[1])).toBe(408)
  })

  test('a connection with too many requests waiting is closed, and their routes hear of it', async () => {
    const signals = []
    const wait = ({ signal }) => new Promise(() => signals.push(signal))
    const { url } = await serve({ limits: { pipelined: 3 }, routes: { 'GET /': wait } })
    const socket = await dial(url)
    socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n'.repeat(10))
    await eventually(() => expect(signals.map(({ aborted }) => aborted)).toEqual([true, true, true]))
  })
})

describe('JSON-RPC', () => {
  const methods = {
    double: ([given]) => 2 * readParam(z.object({ values: z.array(z.int()) }), given).values[0],
    whoami: (_, caller) => caller,
    refuse() {
      throw new RpcError(RPC_CODES.refused, 'Closed', { slot: 7 })
    },
    fail() {
      throw new CodedError('STORE_FULL', 'secret')
    },
  }
  const call = async (url, request, headers) =>
    (await fetch(url, { method: 'POST', body: JSON.stringify(request), headers })).json()

  test('each call of a batch gets its result or its error, and only an RpcError is shown', async () => {
    const failures = []
    const url = await listening(rpcServer({ methods, onFailure: ({ code }) => failures.push(code) }))
    const calls = [
      { method: 'double', params: [{ values: [21] }] },
      { method: 'double', params: [{ values: ['a'] }] },
      { method: 'double', params: { values: [21] } },
      { method: 'whoami' },
      { method: 'refuse' },
      { method: 'fail' },
      { method: 'toString' },
      {},
    ]
    expect(
      await call(
        `${url}/any/path`,
        calls.map((each, id) => ({ id, ...each })),
      ),
    ).toEqual(
      [
        { result: 42 },
        { error: { code: -32602, message: expect.stringMatching(/^values\[0\]: /) } },
        { error: { code: -32602, message: 'params: must be a list' } },
        { result: null },
        { error: { code: -32000, message: 'Closed', data: { slot: 7 } } },
        { error: { code: -32603, message: 'Internal error' } },
        { error: { code: -32601, message: 'The method toString does not exist here' } },
        { error: { code: -32600, message: 'The request has no method' } },
      ].map((each, id) => ({ jsonrpc: '2.0', id, ...each })),
    )
    expect(failures).toEqual(['STORE_FULL'])
  })

  test('a server can name its callers, take named parameters and have plain routes', async () => {
    const identify = ({ headers }) => headers['x-name'] ?? methods.refuse()
    const routes = { 'GET /health': () => jsonReply('up') }
    const url = await listening(rpcServer({ methods, identify, takesNamedParams: true, routes }))
    const calls = [{ method: 'whoami' }, { method: 'double', params: { values: [2] } }]
    expect(await call(url, calls, { 'x-name': 'ada' })).toMatchObject([{ result: 'ada' }, { result: 4 }])
    expect(await call(url, { id: 5, method: 'whoami' })).toMatchObject({ id: 5, error: { message: 'Closed' } })
    expect(await ask(`${url}/health`)).toEqual([200, '"up"'])
  })

  test('what is no JSON-RPC, or is over a limit, gets a JSON-RPC error and no line in the log', async () => {
    const failures = []
    const limits = { bodyBytes: 256 * KIB, batchCalls: 2, values: 200_000 }
    const url = await listening(rpcServer({ methods, limits, onFailure: (error) => failures.push(error) }))
    const nested = `${'['.repeat(100_000)}${']'.repeat(100_000)}`
    for (const [init, status, code] of [
      [{}, 405, -32600],
      [{ method: 'POST', body: '{' }, 200, -32700],
      [{ method: 'POST', body: '[]' }, 200, -32005],
      [{ method: 'POST', body: '[{},{},{}]' }, 200, -32005],
      [{ method: 'POST', body: ' '.repeat(257 * KIB) }, 413, -32005],
      [{ method: 'POST', body: `{"method":"whoami","id":${nested}}` }, 400, -32600],
    ]) {
      const response = await fetch(url, init)
      expect([response.status, await response.json()]).toMatchObject([status, { id: null, error: { code } }])
    }
    expect(failures).toEqual([])
  })
})
