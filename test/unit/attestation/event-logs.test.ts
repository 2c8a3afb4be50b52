import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { writeCcel } from '../../../attestation/event-logs/ccel.js'
import { checkLogs, type Logs, type Measured } from '../../../attestation/event-logs/check-logs.js'
import { CodedError, replayEventLog, verifyEvidence } from '../../../attestation/index.js'
import type { ModuleEvent } from '../../../attestation/module-events.js'
import { buildModuleLog } from '../../../attestation/module-log.js'
import { replay } from '../../../attestation/register.js'
import { sized, uintLE } from '../../../base/binary.js'
import { type Hex, sha256, sha384, toHex } from '../../../base/bytes.js'
import { damaged } from './damage.js'
import { failure, GRANTS, json, LOG, moduleEvent, simulated, WORKLOAD } from './fixtures.js'

const SEEDED = { seed: 0x106, numRuns: 300 }
const ZERO = toHex(Buffer.alloc(48))

type Entry = [pcr: number, data: string, type?: number]

/** A TPM log with two banks, in which each digest is the hash of the event's data. */
function tpmLog(...entries: Entry[]): Buffer {
  const algorithms = Buffer.from('020000000b0020000c00300000', 'hex')
  const header = sized(4, Buffer.from('Spec ID Event03\0'), Buffer.alloc(8), algorithms)
  const events = entries.flatMap(([pcr, data, type = 13]) => {
    const digests = [uintLE(4, 2), uintLE(2, 0xb), sha256(data), uintLE(2, 0xc), sha384(data)]
    return [uintLE(4, pcr), uintLE(4, type), ...digests, sized(4, Buffer.from(data))]
  })
  return Buffer.concat([uintLE(4, 0), uintLE(4, 3), Buffer.alloc(20), header, ...events])
}

const pcrAfter = (data: readonly (string | Buffer)[], start: Buffer = Buffer.alloc(32)): Hex =>
  toHex(data.reduce<Buffer>((pcr, item) => sha256(pcr, sha256(item)), start))
const azure = (registers: Measured['registers']): Measured => ({ platform: 'azure-tdx', registers })
const tdx = (registers: Measured['registers']): Measured => ({ platform: 'tdx', registers })
const refusal = (logs: Logs, measured: Measured) => failure(() => checkLogs(logs, measured))
const withModules = (...modules: ModuleEvent[]): string => buildModuleLog({ ...WORKLOAD, modules }).text

const BOOT = tpmLog([0, 'firmware'], [4, 'loader'], [9, 'quiet'], [4, 'kernel'])
const BOOTED = { pcr0: pcrAfter(['firmware']), pcr4: pcrAfter(['loader', 'kernel']), pcr9: pcrAfter(['quiet']) }
const RUNTIME_EVENT = { imr: 3, event_type: 0x08000001, digest: '', event: 'app-id', event_payload: 'c0de' }

describe.each<[Measured['platform'], string, Hex]>([
  ['tdx', 'rtmr3', toHex(LOG.register)],
  ['nitro', 'pcr16', toHex(LOG.register)],
  ['azure-tdx', 'pcr15', pcrAfter(LOG.digests)],
])('the module log on %s', (platform, name, value) => {
  const measured = { platform, registers: { [name]: value } }
  const widened = withModules({ ...moduleEvent('da'), grants: { ...GRANTS, connect: ['a:1'] } }, moduleEvent('signer'))

  test(`is found in ${name}`, () => {
    const checked = { workload: WORKLOAD, replayed: [{ format: 'redoubt', registers: [name] }] }
    expect(checkLogs({ moduleLog: LOG.text, expectedLog: LOG.text }, measured)).toEqual(checked)
    expect(checkLogs({ moduleLog: 'not a log', eventLog: Buffer.from(LOG.text) }, measured)).toEqual(checked)
    expect(checkLogs({ expectedLog: LOG.text }, measured)).toEqual(checked)
  })

  test('is refused when edited, with the register and both values', async () => {
    const error = await refusal({ moduleLog: widened }, measured)
    expect(error.code).toBe('EVENT_LOG_MISMATCH')
    expect(error.message).toMatch(new RegExp(`replays to 0x[0-9a-f]+, but ${name.toUpperCase()} holds ${value}`))
  })

  test('is refused when it is not the expected one, with the module and field', async () => {
    const edited = await refusal({ moduleLog: widened, expectedLog: LOG.text }, measured)
    expect(edited.message).toContain(`event 3 of ${name.toUpperCase()}: the module "da" has ["a:1"] in grants.connect`)
    const genuine = await refusal({ moduleLog: LOG.text, expectedLog: widened }, measured)
    expect(genuine.code).toBe('EVENT_LOG_MISMATCH')
    expect(genuine.message).toContain('in grants.connect, where the expected log has ["a:1"]')
    const extra = await refusal({ moduleLog: LOG.text, expectedLog: withModules(moduleEvent('da')) }, measured)
    expect(extra.message).toContain('the log has the module "signer", where the expected log has the closing event')
    expect((await refusal({ expectedLog: widened }, measured)).code).toBe('EVENT_LOG_MISMATCH')
  })

  test('is refused when the evidence does not cover its register', async () => {
    const error = await refusal({ moduleLog: LOG.text }, { platform, registers: { pcr14: value } })
    expect(error).toMatchObject({ code: 'EVENT_LOG_UNBOUND', message: expect.stringContaining(name.toUpperCase()) })
  })
})

test('an expected log also binds a module log that the command line names', async () => {
  const { attester, trustRoot } = await simulated({ rtmrExtension: false })
  const reply = json(await attester.evidenceDocument('01', 'test'))
  expect((await verifyEvidence(reply, { trustRoot, expectedLog: LOG.text })).replayed).toEqual([
    { format: 'ccel', registers: ['rtmr0', 'rtmr1', 'rtmr2'] },
    { format: 'redoubt', registers: ['rtmr2'] },
  ])
  const other = withModules(moduleEvent('signer'))
  for (const logs of [{ expectedLog: other }, { eventLog: other, expectedLog: LOG.text }]) {
    const error = await failure(verifyEvidence(reply, { trustRoot, ...logs }))
    expect(error.message).toMatch(/command line names.*first difference is at event 3/)
  }
})

describe('a TPM log', () => {
  test('speaks only for the PCRs that it touches and the quote covers, and never for PCR 10', () => {
    const bootLog = tpmLog([0, 'firmware'], [10, 'ima'], [7, 'unquoted'], [4, 'loader'], [4, 'note', 3], [4, 'kernel'])
    const { replayed } = checkLogs({ bootLog }, azure({ ...BOOTED, pcr10: pcrAfter(['ima', 'later']) }))
    expect(replayed).toEqual([{ format: 'tpm', registers: ['pcr0', 'pcr4'] }])
  })

  test('that is expected must be covered whole', async () => {
    const error = await refusal({ bootLog: BOOT, expectedLog: BOOT }, azure({ ...BOOTED, pcr9: undefined }))
    expect(error).toMatchObject({ code: 'EVENT_LOG_UNBOUND', message: expect.stringContaining('extends PCR9') })
  })

  test('starts PCR 0 at its startup locality', async () => {
    const locality: Entry = [0, 'StartupLocality\0\x03', 3]
    const start = Buffer.concat([Buffer.alloc(31), Buffer.of(3)])
    expect(replayEventLog(tpmLog(locality, [0, 'firmware'])).registers).toEqual({ pcr0: pcrAfter(['firmware'], start) })
    const bad = [tpmLog([0, 'firmware'], locality), tpmLog(locality, locality), tpmLog([0, 'StartupLocality\0', 3])]
    for (const log of bad) expect((await failure(() => replayEventLog(log))).message).toContain('startup locality')
  })

  test.each<[string, Buffer, Hex, string]>([
    ['another event', tpmLog([4, 'loader'], [4, 'other']), BOOTED.pcr4, 'event 2 of PCR4: the log has EV_IPL "other"'],
    ['a missing event', tpmLog([4, 'loader']), BOOTED.pcr4, 'event 2 of PCR4: the log has no more events'],
    ['a register left out', tpmLog([0, 'firmware']), pcrAfter([]), 'event 1 of PCR4: the log has no more events'],
  ])('with %s is compared with the expected log', async (_, bootLog, pcr4, message) => {
    const error = await refusal({ bootLog, expectedLog: BOOT }, azure({ ...BOOTED, pcr4 }))
    expect(error.message).toContain(`PCR4 holds ${pcr4}. The first difference is at ${message}`)
  })

  test.each<[string, Buffer, Measured]>([
    ['PCRs outside the quote', BOOT, azure({ pcr11: BOOTED.pcr0 })],
    ['only PCR 10', tpmLog([10, 'ima']), azure({ pcr10: pcrAfter(['ima']) })],
    ['no events', tpmLog(), azure(BOOTED)],
    ['TDX evidence', BOOT, tdx({ rtmr0: ZERO })],
    ['Nitro evidence', BOOT, { platform: 'nitro', registers: { pcr0: ZERO } }],
  ])('with %s proves nothing and is refused', async (_, eventLog, measured) => {
    expect((await refusal({ eventLog }, measured)).code).toBe('EVENT_LOG_UNBOUND')
  })

  test('replays in the bank that is asked for, if it has it', async () => {
    expect(replayEventLog(BOOT).registers).toEqual(BOOTED)
    expect(replayEventLog(BOOT, { bank: 'sha384' }).registers.pcr9).toBe(toHex(replay([sha384('quiet')])))
    expect((await failure(() => replayEventLog(BOOT, { bank: 'sha1' }))).message).toContain('does not list SHA-1')
    expect((await failure(() => replayEventLog(LOG.text, { bank: 'sha1' }))).code).toBe('OPTION_INVALID')
  })

  test('replays any list of events as the TPM would', () => {
    const entries = fc.array(fc.tuple(fc.nat(23), fc.string()))
    const property = fc.property(entries, fc.constantFrom(0, 0xff), (list, padding) => {
      const { registers } = replayEventLog(Buffer.concat([tpmLog(...list), Buffer.alloc(11, padding)]))
      const dataOf = (pcr: number) => list.filter(([index]) => index === pcr).map(([, data]) => data)
      expect(registers).toEqual(Object.fromEntries(list.map(([pcr]) => [`pcr${pcr}`, pcrAfter(dataOf(pcr))])))
    })
    fc.assert(property, SEEDED)
  })
})

test("an expected log of another format than the enclave's is still checked", async () => {
  const digest = sha384('x')
  const measured = tdx({ rtmr0: toHex(replay([digest])), rtmr1: ZERO, rtmr2: ZERO, rtmr3: ZERO })
  const bootLog = writeCcel([[digest]])
  expect((await refusal({ bootLog, expectedLog: BOOT }, measured)).code).toBe('EVENT_LOG_UNBOUND')
  expect((await refusal({ bootLog, expectedLog: json([RUNTIME_EVENT]) }, measured)).code).toBe('EVENT_LOG_MISMATCH')
})

test('a command line is refused where it cannot be checked', async () => {
  expect((await refusal({ bootLog: BOOT, commandLine: 'quiet' }, azure(BOOTED))).code).toBe('EVENT_LOG_UNBOUND')
})

describe('a dstack log', () => {
  test.each([
    [1, Buffer.concat([Buffer.from('01000008', 'hex'), Buffer.from(':app-id:'), Buffer.from('c0de', 'hex')])],
    [2, Buffer.from('{"name":"app-id","payload":"c0de","type":134217729}')],
  ])('has the run-time digests of version %i recomputed', (version, preimage) => {
    const { events, registers } = replayEventLog(json([{ ...RUNTIME_EVENT, version, digest: ZERO }]))
    expect(registers).toEqual({ rtmr3: toHex(replay([sha384(preimage)])) })
    expect(events[0]?.content).toEqual({ name: 'app-id', payload: '0xc0de' })
  })

  test('shows no name or payload for an event whose digest is only stated', () => {
    const [event] = replayEventLog(json([{ ...RUNTIME_EVENT, event_type: 5, digest: ZERO }])).events
    expect(event).toEqual({ register: 'rtmr3', digest: ZERO, label: 'EV_ACTION' })
  })

  test('is read from UTF-16 text, and from the reply that carries it', () => {
    const text = JSON.stringify([RUNTIME_EVENT], null, 2).replaceAll('\n', '\r\n')
    const forms = [Buffer.from(`\uFEFF${text}`, 'utf16le'), json({ quote: '00', event_log: text })]
    for (const form of forms) expect(replayEventLog(form)).toEqual(replayEventLog(text))
  })
})

test.each<[string, Uint8Array, string]>([
  ['an unknown register', json([RUNTIME_EVENT, { ...RUNTIME_EVENT, imr: 4 }]), 'in event 1, imr'],
  ['a missing digest', json([{ ...RUNTIME_EVENT, event_type: 5 }]), 'digest is not 48 bytes'],
  ['a PCR 24', tpmLog([24, 'x']), 'index 24'],
  ['its end cut off', BOOT.subarray(0, -1), 'cut short'],
  ['no known form', Buffer.of(0x80, 0x81, 0x82), 'neither text nor'],
  ['too many bytes', Buffer.concat([BOOT, Buffer.alloc(4 * 1024 * 1024)]), 'limit of 4194304'],
  ['too much text', Buffer.alloc(17 * 1024 * 1024, '['), 'limit of 16777216'],
])('a log with %s is malformed', async (_, log, message) => {
  const error = await failure(() => replayEventLog(log))
  expect(error).toMatchObject({ code: 'EVENT_LOG_MALFORMED', message: expect.stringContaining(message) })
})

test.each([
  ['TPM', BOOT],
  ['CCEL', writeCcel([LOG.digests, [], LOG.digests])],
  ['dstack', json([RUNTIME_EVENT, { ...RUNTIME_EVENT, event_type: 5, digest: ZERO }])],
  ['module', Buffer.from(LOG.text)],
])('a damaged %s log gives the right registers or a coded error', (format, sample) => {
  const { registers } = replayEventLog(sample)
  const measured = format === 'TPM' ? azure(registers) : tdx(registers)
  const property = fc.property(damaged(sample), (eventLog) => {
    let replayed: ReturnType<typeof checkLogs>['replayed']
    try {
      replayed = checkLogs({ eventLog, expectedLog: sample }, measured).replayed
    } catch (error) {
      return void expect(error).toBeInstanceOf(CodedError)
    }
    const own = replayEventLog(eventLog).registers
    for (const name of replayed[0]?.registers ?? []) expect(own[name]).toBe(registers[name])
  })
  fc.assert(property, SEEDED)
})

test('an expected log may lie within a reply, and one that is unreadable refuses nothing', async () => {
  const { quote, trust } = await simulated()
  const { replayed } = await verifyEvidence(quote, { ...trust, expectedLog: json({ ok: true, eventLog: LOG.text }) })
  expect(replayed).toEqual([{ format: 'redoubt', registers: ['rtmr3'] }])
  expect(await failure(verifyEvidence(quote, { ...trust, expectedLog: '{}' }))).toMatchObject({
    code: 'OPTION_INVALID',
    message: expect.stringContaining('The expected log'),
  })
})
