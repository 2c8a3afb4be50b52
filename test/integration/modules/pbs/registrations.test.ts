import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import { makeRegistrations } from '../../../support/builder-messages.js'
import { eventually } from '../../../support/enclaves.js'
import { httpServer, JSON_TYPE, SSZ, sendJson, startPbs, startRelay } from '../../../support/relays.js'

const Registration = ssz.bellatrix.SignedValidatorRegistrationV1
// Lodestar writes addresses in mixed case.
const jsonOf = (registrations) =>
  JSON.parse(JSON.stringify(registrations.map((each) => Registration.toJson(each))).toLowerCase())
const sszOf = (registrations) => Buffer.concat(registrations.map((each) => Registration.serialize(each)))
const some = (count) => JSON.stringify(jsonOf(makeRegistrations(count)))

test('50,000 registrations reach every relay whole, in batches and in the encoding that it takes', async () => {
  const [modern, old] = [await startRelay(), await startRelay({ speaksSsz: false })]
  const pbs = await startPbs({ modern, old }, { timeout_register_validator_ms: 60_000 })
  const registrations = makeRegistrations(50_000)
  const json = jsonOf(registrations)
  expect((await pbs.register(JSON.stringify(json))).status).toBe(200)

  const batches = modern.seen.validators.map(({ body }) => body).sort((a, b) => a.readUInt32LE(20) - b.readUInt32LE(20))
  expect(batches.map(({ length }) => length / 180)).toEqual(Array(25).fill(2000))
  expect(Buffer.concat(batches).equals(sszOf(registrations))).toBe(true)
  const taken = old.seen.validators
    .filter(({ headers }) => headers['content-type'] === JSON_TYPE)
    .flatMap(({ body }) => JSON.parse(body))
  taken.sort((a, b) => a.message.gas_limit - b.message.gas_limit)
  expect(JSON.stringify(taken) === JSON.stringify(json)).toBe(true)
  expect((await pbs.relays()).map(({ registrations }) => registrations.accepted)).toEqual([50_000, 50_000])

  old.seen.validators.length = 0
  await pbs.register(some(1))
  expect(old.seen.validators.map(({ headers }) => headers['content-type'])).toEqual([JSON_TYPE])
})

test("success means that some relay took each batch, and every relay's share can be read", async () => {
  const takes = (wanted) => (request, response) =>
    request.headers['content-type'] === SSZ && wanted(request.body.readUInt32LE(20) % 2)
      ? response.end()
      : sendJson(response, { message: 'not a known validator' }, 400)
  const [even, odd] = [
    await startRelay({ validators: takes((rest) => !rest) }),
    await startRelay({ validators: takes(Boolean) }),
  ]
  const pbs = await startPbs({ even, odd }, { validator_registration_batch_size: 1 })
  expect((await pbs.register(some(3))).status).toBe(200)
  expect((await pbs.relays()).map(({ registrations }) => registrations)).toMatchObject([
    { sent: 3, accepted: 2, detail: expect.stringContaining('not a known validator') },
    { sent: 3, accepted: 1 },
  ])
  odd.on.validators = takes(() => false)
  expect(await (await pbs.register(some(3))).json()).toEqual({ code: 502, message: expect.stringContaining('1 of 3') })
})

test('without wait_all_registrations a silent relay delays nothing, a failing one is retried, and monitors are told', async () => {
  const failing = await startRelay({ validators: (_, response) => response.writeHead(500).end() })
  const told = []
  const monitor = await httpServer(({ url, body }, response) => response.end(void told.push([url, String(body)])))
  const pbs = await startPbs(
    { silent: await startRelay({ validators() {} }), failing, good: await startRelay() },
    { wait_all_registrations: false, timeout_register_validator_ms: 600_000, relay_monitors: [monitor.url] },
  )
  const body = some(2)
  expect((await pbs.register(body)).status).toBe(200)
  await eventually(async () => expect((await pbs.relays())[1].registrations.accepted).toBe(0))
  expect(failing.seen.validators.map(({ headers }) => headers['content-type'])).toEqual([
    SSZ,
    JSON_TYPE,
    JSON_TYPE,
    JSON_TYPE,
  ])
  expect(told).toEqual([['/eth/v1/builder/validators', body]])
})

test('any valid JSON is read exactly, and a bad registration is refused by its place', async () => {
  const relay = await startRelay({ speaksSsz: false })
  const pbs = await startPbs({ relay })
  const [first, second] = jsonOf(makeRegistrations(2))
  first.message.gas_limit = String(2n ** 64n - 1n)
  const decorated = [{ note: '}"\\{', ...first }, second]
  expect((await pbs.register(`\n${JSON.stringify(decorated, null, '\t')}\r\n`)).status).toBe(200)
  expect(JSON.parse(relay.seen.validators.at(-1).body)).toEqual([first, second])
  expect((await pbs.register(' [ ] ')).status).toBe(200)

  const withSecond = (change) => JSON.stringify([first, { ...second, message: { ...second.message, ...change } }])
  for (const [body, message, type] of [
    [withSecond({ pubkey: '0x12' }), 'The pubkey of registration 2 must be 48 bytes'],
    [withSecond({ timestamp: String(2n ** 64n) }), 'The timestamp of registration 2'],
    [JSON.stringify(first), 'not a JSON list'],
    [`[${JSON.stringify(first)},]`, 'not a JSON list'],
    [`[${JSON.stringify(first)}`, 'not a JSON list'],
    [`[${JSON.stringify(first)}][]`, 'not a JSON list'],
    ['[{message}]', 'Registration 1 is not JSON'],
    [Buffer.alloc(181), '180 each', SSZ],
  ]) {
    expect(await (await pbs.register(body, type)).json()).toEqual({
      code: 400,
      message: expect.stringContaining(message),
    })
  }
})
