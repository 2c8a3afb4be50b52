import fc from 'fast-check'
import { expect, test } from 'vitest'
import { CodedError, createNitroSimulator, verifyEvidence } from '../../../attestation/index.js'
import { buildModuleLog } from '../../../attestation/module-log.js'
import { readPolicy } from '../../../attestation/policy/read.js'
import { failure, GRANTS, moduleEvent, simulated, WORKLOAD } from './fixtures.js'

const signer = { ...moduleEvent('signer'), grants: { ...GRANTS, calls: [], connect: [], listen: {}, store: false } }
const log = buildModuleLog({ ...WORKLOAD, modules: [moduleEvent('da'), signer] })
const machine = await simulated({}, log)
const options = { ...machine.trust, eventLog: log.text }
const { registers, workloadId } = await verifyEvidence(machine.quote, options)
const OTHER = 'ab'.repeat(48)

const verify = (policy, more) => verifyEvidence(machine.quote, { ...options, policy, ...more })
const codeOf = (...args) =>
  verify(...args).then(
    () => 'accepted',
    (error) => error.code,
  )
const record = (measurements, rest) => ({
  measurement_id: 'image',
  attestation_type: 'dcap-tdx',
  measurements,
  ...rest,
})
const boot = { mrtd: registers.mrtd, rtmr1: registers.rtmr1, rtmr2: registers.rtmr2 }

test.each([
  ['numbers and expected', { 0: { expected: registers.mrtd.slice(2) }, 4: { expected: registers.rtmr3.slice(2) } }],
  ['names in any case and expected_any', { MRTD: { expected_any: [OTHER, registers.mrtd.toUpperCase()] } }],
  ['bare hex', { 2: registers.rtmr1 }],
])('a record with %s matches, and is named in the result', async (_, measurements) => {
  const policy = JSON.stringify([
    record({ 0: OTHER }, { measurement_id: 'older' }),
    record(measurements, { attestation_type: 'qemu-tdx' }),
  ])
  expect(await verify(policy)).toMatchObject({ pinned: true, measurementId: 'image', modulesProven: false })
})

test('a mismatch names the nearest record and the register, also when that is warnOnly', async () => {
  const policy = [
    record({ 0: OTHER, 1: OTHER }, { measurement_id: 'far' }),
    record({ ...boot, 4: { expected: OTHER, warnOnly: true } }),
  ]
  expect(await failure(verify(policy))).toMatchObject({
    code: 'POLICY_MISMATCH',
    message: expect.stringContaining(`The nearest is "image": rtmr3 is ${registers.rtmr3}; expected 0x${OTHER}`),
  })
  expect(await codeOf({ legacy: { 4: { expected: '00'.repeat(32) } } })).toBe('POLICY_MISMATCH')
  expect(await codeOf([{ attestation_type: 'none' }], { allowUnpinned: true })).toBe('POLICY_MISMATCH')
})

test('a record that pins nothing is refused unless allowed, and then proves nothing', async () => {
  for (const measurements of [undefined, {}]) {
    expect(await codeOf([record(measurements)])).toBe('POLICY_UNPINNED')
    expect(await verify([record(measurements)], { allowUnpinned: true })).toMatchObject({
      pinned: false,
      modulesProven: false,
    })
  }
})

test('workload IDs, records and flags must all hold', async () => {
  expect(await verify({ workload_ids: [workloadId] })).toMatchObject({ pinned: true, modulesProven: true })
  expect(await verify(registers)).toMatchObject({ pinned: true })
  expect(await codeOf({ workload_ids: [workloadId] }, { workloadId: '11'.repeat(32) })).toBe('WORKLOAD_MISMATCH')
  expect(await codeOf({ workload_ids: ['11'.repeat(32)], measurements: [record(boot)] }, { workloadId })).toBe(
    'WORKLOAD_MISMATCH',
  )
  expect(await codeOf({ workload_ids: [workloadId], measurements: [record({ 0: OTHER })] })).toBe('POLICY_MISMATCH')
})

test.each([
  [{ platforms: ['nitro'] }, 'POLICY_MISMATCH'],
  [{ min_tcb_evaluation_number: 1 }, 'accepted'],
  [{ min_tcb_evaluation_number: 1000 }, 'TCB_EVALUATION_OLD'],
  [{ attributes: { set_bits: [28], clear_bits: [0, 63] } }, 'accepted'],
  [{ attributes: { set_bits: [30] } }, 'ATTRIBUTE_NOT_ALLOWED'],
  [{ attributes: { clear_bits: [28] } }, 'ATTRIBUTE_NOT_ALLOWED'],
  [{ max_age_seconds: 60 }, 'EVIDENCE_STALE'],
])('the rule %j gives %s', async (policy, code) => {
  expect(await codeOf(policy)).toBe(code)
})

test('TCB statuses and advisories are allowed one by one', async () => {
  const old = await simulated({ outOfDate: true, debug: true })
  const check = (policy) =>
    verifyEvidence(old.quote, { ...old.trust, policy: { attributes: { allow_debug: true }, ...policy } })
  expect((await failure(check({ allow_tcb: ['SWHardeningNeeded'] }))).code).toBe('TCB_NOT_ALLOWED')
  const { advisoryIds } = await check({ allow_tcb: ['OutOfDate'] })
  expect((await check({ allow_tcb: ['OutOfDate'], allow_advisories: advisoryIds })).ok).toBe(true)
  expect((await failure(check({ allow_tcb: ['OutOfDate'], allow_advisories: [] }))).message).toContain(advisoryIds[0])
})

test('a maximum age goes by the time in a Nitro document, and on TDX needs a nonce', async () => {
  const nitro = createNitroSimulator()
  const document = await nitro.quote(Buffer.alloc(64))
  const after = (seconds) =>
    verifyEvidence(document, {
      trustRoot: nitro.trustRoot,
      at: new Date(Date.now() + seconds * 1000),
      policy: { max_age_seconds: 300 },
    })
  expect((await after(100)).ok).toBe(true)
  expect((await failure(after(400))).code).toBe('EVIDENCE_STALE')
  const challenge = await machine.attester.evidenceDocument('01', 'test')
  expect((await verifyEvidence(challenge, { ...machine.trust, nonce: '01', policy: { max_age_seconds: 1 } })).ok).toBe(
    true,
  )
})

test('rules on modules need a module log, and a pin on what wrote it', async () => {
  const modules = { signer: { hash: signer.hash } }
  expect(await codeOf({ modules })).toBe('MODULES_UNPROVEN')
  expect(await codeOf({ modules, measurements: [record({ mrtd: registers.mrtd, rtmr3: registers.rtmr3 })] })).toBe(
    'MODULES_UNPROVEN',
  )
  expect(await codeOf({ modules }, { workloadId, eventLog: undefined })).toBe('MODULES_UNPROVEN')
  expect(await verify({ modules, measurements: [record({ 0: registers.mrtd }), record(boot)] })).toMatchObject({
    modulesProven: true,
  })
})

test.each([
  [
    {
      modules: { signer: { hash: [signer.hash], settings: { chain: 'hoodi' }, never: { connect: true, store: true } } },
    },
    undefined,
  ],
  [{ modules: { signer: { hash: '33'.repeat(32) } } }, '"signer" has the hash 0x2222'],
  [
    { modules: { signer: { settings: { chain: 'mainnet' } } } },
    'has "hoodi" in config.chain; the policy wants "mainnet"',
  ],
  [{ modules: { pbs: {} } }, '"pbs" is missing'],
  [{ modules: { pbs: { optional: true } } }, undefined],
  [{ modules: { signer: {} }, other_modules: false }, '"da" is not in the policy'],
  [
    { modules: { signer: {} }, other_modules: { never: { calls: ['signer.sign'] } } },
    '"da" has the grant calls = "signer.sign"',
  ],
  [{ other_modules: { never: { calls: ['signer.*'] } } }, '"da" has the grant calls'],
  [{ modules: { da: {} }, other_modules: { never: { calls: ['signer.sign'], connect: true } } }, undefined],
  [{ other_modules: { never: { connect: true } } }, '"da" has the grant connect = "127.0.0.1:9000"'],
  [{ other_modules: { never: { connect: ['evil.example:443'] } } }, 'connect = "operator-chosen"'],
  [{ modules: { da: { only: { connect: ['127.0.0.1:9000'] } } } }, 'connect = "operator-chosen"'],
  [{ modules: { da: { only: { connect: ['127.0.0.1:9000', 'operator-chosen'], listen: ['api'] } } } }, undefined],
  [{ other_modules: { never: { logs: true } } }, '"da" has the grant logs'],
])('the module rules %j give %s', async (rules, message) => {
  const attempt = verify({ workload_ids: [workloadId], ...rules })
  if (message)
    expect(await failure(attempt)).toMatchObject({ code: 'MODULE_RULE', message: expect.stringContaining(message) })
  else expect((await attempt).ok).toBe(true)
})

test.each([
  ['[]', 'it has no record'],
  ['{}', 'it has no record'],
  ['[{\n"attestation_type": "dcap-tdx",,}]', 'not JSON (line 2)'],
  [[record({ 5: OTHER })], 'record 1: register "5": tdx has no such register'],
  [[record({ 0: 'ab' })], 'expected 48 bytes in hex'],
  [[record({ 0: OTHER, mrtd: OTHER })], 'mrtd is given twice'],
  [[record({ 0: { expected: OTHER, expected_any: [OTHER] } })], 'exactly one of expected and expected_any'],
  [[record({}, { attestation_type: 'sev-snp' })], '"sev-snp" is none of'],
  [{ format: 2 }, 'reads format 1'],
  [{ format: 1, workload_id: [] }, 'workload_id'],
  [{ modules: { signer: { hsah: '' } } }, 'hsah'],
  [{ allow_tcb: ['Revoked'] }, 'allow_tcb'],
  [{ allow_tcb: ['Old'] }, 'TDRelaunchAdvisedConfigurationNeeded'],
  [{ allowTcb: ['OutOfDate'] }, '"allowTcb" is an unknown key; the nearest known key is "allow_tcb"'],
  [{ other_modules: { never: { calls: ['*'] } } }, 'never.calls.0: expected "<module>.<service>"'],
  [{ other_modules: { never: { calls: ['signer.sign '] } } }, 'never.calls.0'],
  [{ other_modules: { never: { listen: ['da.api'] } } }, 'never.listen.0: expected the name of a listener'],
  [{ other_modules: { never: { connect: ['https://a.example'] } } }, 'never.connect.0'],
  ['policy.json', 'looks like a path'],
  ['', 'as it is empty'],
  ['[\n// the image\n]', 'line 2'],
  ['[{},\n]', 'line 1 has a trailing comma'],
  ['```json\n[]\n```', 'line 1 has a Markdown fence'],
  [{ kind: 'dcap' }, 'leaves the firmware free'],
])('the policy %j is a mistake: %s', async (policy, message) => {
  expect(await failure(verify(policy))).toMatchObject({
    code: 'POLICY_INVALID',
    message: expect.stringContaining(message),
  })
})

test('any JSON gives a policy or a coded error', () => {
  const keys = fc.constantFrom(
    'measurements',
    'attestation_type',
    'kind',
    'modules',
    'other_modules',
    'mrtd',
    '0',
    'expected',
    '__proto__',
  )
  const { json } = fc.letrec((tie) => ({
    json: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom('dcap-tdx', 'azure', OTHER, null, 1),
      fc.array(tie('json')),
      fc.dictionary(keys, tie('json')),
    ),
  }))
  const property = fc.property(json, (value) => {
    try {
      expect(readPolicy(JSON.stringify(value))).toBeTypeOf('object')
    } catch (error) {
      expect(error).toBeInstanceOf(CodedError)
      expect(error.message).not.toMatch(/Cannot (read|use|convert)|is not a function/)
    }
  })
  fc.assert(property, { seed: 5, numRuns: 2000 })
})
