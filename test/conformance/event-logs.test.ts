import { describe, expect, test } from 'vitest'
import { parseCcel, RTMRS } from '../../attestation/event-logs/ccel.js'
import { checkLogs, type Measured } from '../../attestation/event-logs/check-logs.js'
import { NO_ACTION, parseTcgLog } from '../../attestation/event-logs/tcg.js'
import { replayEventLog, verifyEvidence } from '../../attestation/index.js'
import { parseQuote } from '../../attestation/tdx/quote.js'
import { type Hex, toHex } from '../../base/bytes.js'
import { failure, json } from '../unit/attestation/fixtures.js'
import { readVector, readVectorJson } from './vectors.js'

type Case = {
  id: string
  format: 'ccel' | 'dstack-json'
  files: { log: string; quote?: string; collateral?: string }
  at: number | null
  expected: {
    rtmrs: string[]
    events?: number
    eventsAfterHeader?: number
    extendsPerRtmr?: number[]
    usedBytes?: number
    matchesQuote?: boolean
    tcbStatus?: string
  }
}
type Sample = {
  file: string
  expected: { events?: number; sha384Pcrs?: Record<string, string>; pcr2Sha256Digests?: string[] } & Record<
    string,
    unknown
  >
}

const { cases } = readVectorJson<{ cases: Case[] }>('eventlog', 'index.json')
const { vectors: samples } = readVectorJson<{ vectors: Sample[] }>('image', 'index.json')
const ZERO = `0x${'00'.repeat(48)}`

function signedIn(quote: string): Measured {
  const { report } = parseQuote(readVector('eventlog', quote))
  return { platform: 'tdx', registers: Object.fromEntries(RTMRS.map((name) => [name, toHex(report[name])])) }
}

test.each(cases)('the real log $id replays to its expected registers', ({ format, files, expected }) => {
  const log = readVector('eventlog', files.log)
  const replayed = replayEventLog(log)
  expect(replayed.format).toBe(format === 'ccel' ? 'ccel' : 'dstack')
  expect(RTMRS.map((name) => replayed.registers[name] ?? ZERO)).toEqual(expected.rtmrs.map((value) => `0x${value}`))
  expect(replayed.events).toHaveLength(expected.events ?? (expected.eventsAfterHeader as number))
  if (format === 'ccel') {
    const counts = RTMRS.map((name) => replayed.events.filter(({ register }) => register === name).length)
    expect([counts, parseCcel(log).length]).toEqual([expected.extendsPerRtmr, expected.usedBytes])
  }
  if (expected.matchesQuote) {
    const registers = RTMRS.filter((_, index) => `0x${expected.rtmrs[index]}` !== ZERO)
    expect(checkLogs({ eventLog: log }, signedIn(files.quote as string))).toEqual({
      replayed: [{ format: replayed.format, registers }],
    })
  }
})

describe("dstack's real log and quote", () => {
  const { files, at, expected } = cases.find(({ format }) => format === 'dstack-json') as Case
  const log = readVector('eventlog', files.log)
  const quote = readVector('eventlog', files.quote as string)
  const options = {
    collateral: readVector('eventlog', files.collateral as string),
    at: new Date((at as number) * 1000),
  }

  test('verify together', async () => {
    expect(await verifyEvidence(quote, { ...options, eventLog: log })).toMatchObject({
      tcbStatus: expected.tcbStatus,
      replayed: [{ format: 'dstack', registers: RTMRS }],
    })
  })

  test("verify together as dstack's reply, and not with an event taken out", async () => {
    const reply = (events) => json({ quote: quote.toString('hex'), event_log: JSON.stringify(events) })
    const events = JSON.parse(log.toString())
    expect((await verifyEvidence(reply(events), options)).replayed).toEqual([{ format: 'dstack', registers: RTMRS }])
    expect((await failure(verifyEvidence(reply(events.slice(0, -1)), options))).code).toBe('EVENT_LOG_MISMATCH')
  })

  test('are refused when a payload is edited and its digest is kept', async () => {
    const events = (JSON.parse(log.toString()) as { event: string }[]).map((event) =>
      event.event === 'compose-hash' ? { ...event, event_payload: '00' } : event,
    )
    const error = await failure(verifyEvidence(quote, { ...options, eventLog: json(events), expectedLog: log }))
    expect(error.code).toBe('EVENT_LOG_MISMATCH')
    expect(error.message).toContain(`RTMR3 holds 0x${expected.rtmrs[3]}`)
    expect(error.message).toContain('event 3 of RTMR3: the run-time event "compose-hash" has "0x00" in payload')
  })

  test("are refused with another machine's CCEL", async () => {
    const error = await failure(
      verifyEvidence(quote, { ...options, eventLog: readVector('eventlog', 'ovmf/ccel.bin') }),
    )
    expect(error.message).toContain(`RTMR0 holds 0x${expected.rtmrs[0]}`)
  })
})

test.each(samples.filter(({ file }) => file.endsWith('ccel.bin')))('$file replays', ({ file, expected }) => {
  const { format, events, registers } = replayEventLog(readVector('image', file))
  expect([format, events.length]).toEqual(['ccel', expected.events])
  expect(registers).toEqual(Object.fromEntries(RTMRS.slice(0, 3).map((name) => [name, `0x${expected[name]}`])))
})

test.each(samples.filter(({ expected }) => expected.sha384Pcrs))(
  '$file replays to the PCRs that its TPM held',
  ({ file, expected }) => {
    const { format, events, registers } = replayEventLog(readVector('image', file), { bank: 'sha384' })
    expect([format, events.length]).toEqual(['tpm', expected.events])
    for (const [index, value] of Object.entries(expected.sha384Pcrs ?? {})) {
      expect(registers[`pcr${index}`] ?? ZERO, `PCR ${index}`).toBe(`0x${value}`)
    }
  },
)

test("a cloud machine's TPM log gives its published SHA-256 digests", () => {
  const { file, expected } = samples.find((sample) => sample.expected.pcr2Sha256Digests) as Sample
  const log = readVector('image', file)
  const records = parseTcgLog(log).events
  const { events } = replayEventLog(log)
  expect(records).toHaveLength(expected.events as number)
  expect([events.length, records.filter(({ type }) => type === NO_ACTION).length]).toEqual([43, 2])
  const digests = events.filter(({ register }) => register === 'pcr2').map(({ digest }) => digest.slice(2))
  expect(digests).toEqual(expected.pcr2Sha256Digests)
})

test('a replaced kernel command line shows as the first event of PCR 9', async () => {
  const eventLog = readVector('image', 'ovmf-uki252-cmdline-override.tpmlog.bin')
  const expectedLog = readVector('image', 'ovmf-uki252-fwcfg.tpmlog.bin')
  const { pcr4, pcr9, pcr11 }: Record<string, Hex | undefined> = replayEventLog(eventLog).registers
  const measured: Measured = { platform: 'azure-tdx', registers: { pcr4, pcr9, pcr11 } }
  expect(checkLogs({ eventLog }, measured).replayed).toEqual([{ format: 'tpm', registers: ['pcr4', 'pcr9', 'pcr11'] }])
  const { message } = await failure(() => checkLogs({ eventLog, expectedLog }, measured))
  expect(message).toContain(`PCR9 holds ${pcr9}. The first difference is at event 1 of PCR9`)
})
