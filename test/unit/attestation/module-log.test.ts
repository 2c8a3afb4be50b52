import { createHash } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { writeCcel } from '../../../attestation/event-logs/ccel.js'
import { checkCommandLine, commandLineDigest, logParameter } from '../../../attestation/event-logs/tdx-log-checks.js'
import { RefusalError, VerificationError, verifyEvidence } from '../../../attestation/index.js'
import { buildModuleLog, parseModuleLog } from '../../../attestation/module-log.js'
import { replay } from '../../../attestation/register.js'
import { simulatedWorkloadId } from '../../../attestation/simulator/tdx-simulator.js'
import { canonicalJson, type Json } from '../../../base/canonical-json.js'
import { failure, flipped, GRANTS, json, LOG, moduleEvent, simulated, WORKLOAD } from './fixtures.js'

const { quote, trust } = await simulated()
const OTHER_LOG = buildModuleLog({ ...WORKLOAD, modules: [moduleEvent('signer')] })
const events: Json[] = JSON.parse(LOG.text).events
const logOf = (...indexes: number[]): string =>
  canonicalJson({ format: 1, events: indexes.map((index) => events[index] ?? null) })

describe('building', () => {
  test('the register follows from the text as the format describes', () => {
    const sha384 = (data: Buffer | string): Buffer => createHash('sha384').update(data).digest()
    const digests = events.map((event) => sha384(`redoubt/module-log/1\0${JSON.stringify(event)}`))
    expect(LOG.digests).toEqual(digests)
    expect(LOG.register).toEqual(digests.reduce((old, next) => sha384(Buffer.concat([old, next])), Buffer.alloc(48)))
    expect(events.at(-1)).toEqual({ modules: 2, type: 'end' })
  })

  test('the order of keys and of modules changes nothing', () => {
    const runtime = Object.fromEntries(Object.entries(WORKLOAD.runtime).reverse()) as typeof WORKLOAD.runtime
    expect(buildModuleLog({ ...WORKLOAD, runtime, modules: WORKLOAD.modules.toReversed() })).toEqual(LOG)
  })

  test('a change of code, setting or grant changes the workload ID', () => {
    const changes = [
      {},
      { hash: `0x${'22'.repeat(31)}23` as const },
      { settings: { chain: 'hoodj' } },
      { grants: { ...GRANTS, store: false } },
    ]
    const logs = changes.map((change) =>
      buildModuleLog({ ...WORKLOAD, modules: [{ ...moduleEvent('da'), ...change }] }),
    )
    expect(new Set(logs.map((log) => simulatedWorkloadId(log))).size).toBe(changes.length)
  })

  test.each([
    ['a repeated name', [moduleEvent('da'), moduleEvent('da')]],
    ['a number that JSON cannot hold', [{ ...moduleEvent('da'), settings: { limit: Number.POSITIVE_INFINITY } }]],
  ])('a workload with %s cannot be measured', async (_, modules) => {
    const error = await failure(() => buildModuleLog({ ...WORKLOAD, modules }))
    expect([error.code, error instanceof RefusalError]).toEqual(['WORKLOAD_INVALID', false])
  })
})

describe('verifying', () => {
  test('the modules are listed, and proven only under a pinned workload ID', async () => {
    const options = { ...trust, eventLog: Buffer.from(`\uFEFF${LOG.text}\r\n`) }
    expect(await verifyEvidence(quote, options)).toMatchObject({
      runtime: { version: '0.1.0', sandbox: true },
      manifest: { name: 'example' },
      modules: WORKLOAD.modules.map(({ type: _, ...module }) => module),
      modulesProven: false,
    })
    const pinned = await verifyEvidence(quote, { ...options, workloadId: simulatedWorkloadId(LOG) })
    expect(pinned.modulesProven).toBe(true)
    const error = await failure<RefusalError>(
      verifyEvidence(quote, { ...options, workloadId: simulatedWorkloadId(OTHER_LOG) }),
    )
    expect(error.established).toMatchObject({ modulesProven: false, modules: pinned.modules })
  })

  test('an edited grant is refused, and the edited modules are not shown', async () => {
    const eventLog = LOG.text.replace('"store":true', '"store":false')
    const error = await failure<RefusalError>(verifyEvidence(quote, { ...trust, eventLog }))
    expect(error).toMatchObject({ code: 'EVENT_LOG_MISMATCH', message: expect.stringContaining('RTMR3') })
    expect([error.established.tcbStatus, error.established.modules]).toEqual(['UpToDate', undefined])
  })

  test('no byte of the log can change and leave the register as it was', () => {
    const bytes = Buffer.from(LOG.text)
    const unnoticed = [...bytes.keys()].filter((offset) => {
      try {
        return parseModuleLog(flipped(bytes, offset)).log.register.equals(LOG.register)
      } catch (error) {
        return !(error instanceof VerificationError)
      }
    })
    expect(unnoticed).toEqual([])
  })

  test.each([
    ['no closing event', logOf(0, 1, 2, 3), 'MALFORMED', 'closing event'],
    ['a module left out', logOf(0, 1, 2, 4), 'MALFORMED', 'count'],
    ['a module after the closing event', logOf(0, 1, 2, 4, 3, 4), 'MALFORMED', 'events.3'],
    ['the manifest first', logOf(1, 0, 2, 3, 4), 'MALFORMED', 'events.0'],
    ['modules out of order', logOf(0, 1, 3, 2, 4), 'MALFORMED', 'out of order'],
    ['a module twice', logOf(0, 1, 2, 2, 4), 'MALFORMED', 'repeated'],
    ['a key twice', LOG.text.replace('"store":true', '"store":false,"store":true'), 'MALFORMED', 'canonical'],
    ['a listener named __proto__', LOG.text.replace('"listen":{', '"listen":{"__proto__":{},'), 'MALFORMED', ''],
    ['a terminal escape in a name', LOG.text.replace('"da"', '"da\\u001b[2K"'), 'MALFORMED', 'printable'],
    ['an infinite number', LOG.text.replace('"hoodi"', '1e999'), 'MALFORMED', 'out of range'],
    ['deep nesting', LOG.text.replace('"hoodi"', `${'['.repeat(1e5)}${']'.repeat(1e5)}`), 'MALFORMED', '64 levels'],
    ['17 MiB', LOG.text.replace('hoodi', 'x'.repeat(17 << 20)), 'MALFORMED', 'limit of 16777216'],
    ['an unknown grant', LOG.text.replace('"calls"', '"admin":true,"calls"'), 'UNSUPPORTED', 'grants.admin'],
    ['a later format', '{"format":2}', 'UNSUPPORTED', 'format 2'],
  ])('a log with %s is refused', async (_, eventLog, code, words) => {
    const error = await failure(verifyEvidence(quote, { ...trust, eventLog }))
    expect(error).toMatchObject({ code: `EVENT_LOG_${code}`, message: expect.stringContaining(words) })
  })

  test('brackets and quotes inside a setting do not count as nesting', () => {
    const settings = { pattern: `\\"${'['.repeat(100)}\\` }
    const log = buildModuleLog({ ...WORKLOAD, modules: [{ ...moduleEvent('da'), settings }] })
    expect(parseModuleLog(log.text).workload.modules[0]?.settings).toEqual(settings)
  })

  test('an enclave without its sandbox passes only when that is allowed', async () => {
    const log = buildModuleLog({ ...WORKLOAD, runtime: { ...WORKLOAD.runtime, sandbox: false } })
    const open = await simulated({}, log)
    const options = { ...open.trust, eventLog: log.text }
    expect((await failure(verifyEvidence(open.quote, options))).code).toBe('SANDBOX_OFF')
    expect((await verifyEvidence(open.quote, { ...options, allowNoSandbox: true })).runtime?.sandbox).toBe(false)
  })
})

describe('on a kernel that cannot extend RTMR3', async () => {
  const { attester, trustRoot } = await simulated({ rtmrExtension: false })
  const document = await attester.evidenceDocument('01', 'test')
  const otherLine = `console=ttyS0 ${logParameter(OTHER_LOG.register)}`

  test('the command line vouches for the log', async () => {
    const workloadId = simulatedWorkloadId(LOG, { rtmrExtension: false })
    const result = await verifyEvidence(json(document), { trustRoot, workloadId })
    expect([result.registers.rtmr3, result.modulesProven]).toEqual([`0x${'00'.repeat(48)}`, true])
  })

  test.each([
    ['another log', { eventLog: OTHER_LOG.text }, 'EVENT_LOG_MISMATCH'],
    [
      'another log with a command line to match',
      { eventLog: OTHER_LOG.text, commandLine: otherLine },
      'EVENT_LOG_MISMATCH',
    ],
    [
      'a boot log to match both',
      {
        eventLog: OTHER_LOG.text,
        commandLine: otherLine,
        bootLog: writeCcel([[], [], [commandLineDigest(otherLine)]]).toString('hex'),
      },
      'EVENT_LOG_MISMATCH',
    ],
    ['no boot log', { bootLog: undefined }, 'EVENT_LOG_UNBOUND'],
    ['no command line', { commandLine: undefined }, 'EVENT_LOG_UNBOUND'],
  ])('%s is refused', async (_, change, code) => {
    expect((await failure(verifyEvidence(json({ ...document, ...change }), { trustRoot }))).code).toBe(code)
  })

  test('a command line appended to RTMR2 after boot does not count', async () => {
    const rtmr2 = [commandLineDigest('console=ttyS0'), replay([]), commandLineDigest(otherLine), replay([])]
    const error = await failure(() => checkCommandLine(otherLine, { digests: [[], [], rtmr2], length: 0 }))
    expect(error.message).toContain('first event')
  })

  test.each([
    ['names no log', 'quiet', 'MEASUREMENT_UNAVAILABLE'],
    ['names another log', otherLine, 'MEASUREMENT_CONFLICT'],
    ['names two logs', `${logParameter(LOG.register)} ${otherLine}`, 'MEASUREMENT_CONFLICT'],
  ])('the host does not start if the command line %s', async (_, commandLine, code) => {
    expect((await failure(simulated({ rtmrExtension: false, commandLine }))).code).toBe(code)
  })
})
