import { expect, test } from 'vitest'
import { makeRegistrations, registrationsAsJson } from '../../../support/builder-messages.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { SSZ, sendJson, startRelay } from '../../../support/relays.js'
import { unfinishedPost } from '../../../support/strangers.js'
import { eventually } from '../../../support/waiting.js'

const some = (count) => JSON.stringify(registrationsAsJson(makeRegistrations(count)))

test("success means that some relay took each batch, and every relay's share can be read", async () => {
  const takes = (wanted) => (request, response) =>
    request.headers['content-type'] === SSZ && wanted(request.body.readUInt32LE(20) % 2)
      ? response.end()
      : sendJson(response, { message: 'not a known validator' }, 400)
  const even = await startRelay({ validators: takes((rest) => !rest) })
  const odd = await startRelay({ validators: takes(Boolean) })
  const pbs = await runPbs({ even, odd }, { validator_registration_batch_size: 1 })
  expect((await pbs.register(some(3))).status).toBe(200)
  expect((await pbs.relays()).map(({ registrations }) => registrations)).toMatchObject([
    { sent: 3, accepted: 2, detail: expect.stringContaining('not a known validator') },
    { sent: 3, accepted: 1 },
  ])
  odd.on.validators = takes(() => false)
  expect(await (await pbs.register(some(3))).json()).toEqual({ code: 502, message: expect.stringContaining('1 of 3') })
})

test('any valid JSON is read exactly, and a bad registration is refused by its place', async () => {
  const relay = await startRelay({ speaksSsz: false })
  const pbs = await runPbs({ relay })
  const [first, second] = registrationsAsJson(makeRegistrations(2))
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

test('bodies that never end do not keep a large batch of registrations out', async () => {
  const pbs = await runPbs({ relay: await startRelay() }, { timeout_register_validator_ms: 60_000 })
  const hogs = []
  while (hogs.length < 4)
    hogs.push(await unfinishedPost(`${pbs.url}/eth/v1/builder/validators`, 64 * 2 ** 20 - 2 ** 18))
  const statuses = new Set()
  await eventually(async () => {
    statuses.add((await pbs.register(Buffer.alloc(180 * 20_000), SSZ)).status)
    expect(hogs[0].heard()).toMatch(/^HTTP\/1.1 503.*over the limit of 268435456 bytes in all/s)
  })
  expect([...statuses]).toEqual([200])
})
