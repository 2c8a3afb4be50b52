import { createHash, X509Certificate } from 'node:crypto'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { encode } from 'cborg'
import fc from 'fast-check'
import { computeWorkloadIds, createNitroSimulator } from 'redoubt/attestation'
import { measureImage } from 'redoubt/image'
import { decodeFunctionData, parseAbi } from 'viem'
import { expect, test } from 'vitest'
import { writeCcel } from '../../../attestation/event-logs/ccel.js'
import { readPolicy } from '../../../attestation/policy/read.js'
import { redoubt } from '../../support/commands.js'
import { failureOf } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { efiProgram, eif, uki } from './small-images.js'

const sha384 = (bytes) => createHash('sha384').update(bytes).digest()
const pcrOf = (bytes) => `0x${sha384(Buffer.concat([Buffer.alloc(48), sha384(bytes)])).toString('hex')}`
const fileOf = (bytes) => join(folderWith({ image: bytes }), 'image')
const [A, B, C] = ['aa', 'bb', 'cc'].map((byte) => byte.repeat(48))

test("someone else's EIF gives PCR0 to PCR2 over its sections, and PCR8 over its signer", async () => {
  const { trustRoot } = createNitroSimulator()
  const signed = eif(['signature', encode([{ signing_certificate: [...Buffer.from(trustRoot)], signature: [] }])])
  const [plain, { registers, workloadId }] = await Promise.all(
    [eif(), signed].map((bytes) => measureImage(fileOf(bytes))),
  )
  expect(plain.registers).toEqual({
    pcr0: pcrOf('KCfirstsecondthird'),
    pcr1: pcrOf('KCfirst'),
    pcr2: pcrOf('secondthird'),
  })
  expect(registers).toEqual({ ...plain.registers, pcr8: pcrOf(new X509Certificate(trustRoot).raw) })
  expect([workloadId, plain.policy[0].attestation_type, plain.calls]).toEqual([plain.workloadId, 'aws-nitro', []])
})

test('without the firmware nothing is written, and what is missing is named', async () => {
  const folder = folderWith({ 'enclave.efi': uki() })
  const result = (await redoubt(['image', 'measure', folder, '--json'])).json()
  expect(result).toMatchObject({ ok: true, workloadId: null, policy: null, files: [] })
  expect(result.missing).toEqual([expect.stringContaining('--mrtd'), expect.stringContaining('--rtmr0')])
  expect(Object.keys(result.registers)).toEqual(['rtmr1', 'rtmr2', 'rtmr3', 'mrconfigid', 'xfam', 'tdattributes'])
})

test("the policy, Uniswap's SDK and the call data all get the same workloads", async () => {
  const folder = folderWith({ 'enclave.efi': uki(), 'gcp.json': JSON.stringify({ mrTd: [A, B], rtmr0: C, rtmr1: A }) })
  const flags = [
    '--machine',
    join(folder, 'gcp.json'),
    '--commit',
    'abc123',
    '--source',
    'https://example.org/source',
    '--json',
  ]
  const { workloadIds, registers } = (await redoubt(['image', 'measure', folder, ...flags])).json()
  const read = (name) => JSON.parse(readFileSync(join(folder, name), 'utf8'))
  expect(new Set(workloadIds).size).toBe(2)

  const sdk = createRequire(import.meta.url)('@uniswap/flashtestations-sdk')
  expect(sdk.expandToSingularRegisters(read('measurements.json')).map(sdk.computeWorkloadId)).toEqual(workloadIds)
  expect(computeWorkloadIds(read('measurements.json'))).toEqual(workloadIds)

  const { rtmr0, rtmr1, rtmr2, rtmr3 } = registers
  expect(readPolicy(read('policy.json')).records.map((record) => record.registers)).toEqual(
    [A, B].map((mrtd) => ({ mrtd: [`0x${mrtd}`], rtmr0: [rtmr0], rtmr1: [rtmr1], rtmr2: [rtmr2], rtmr3: [rtmr3] })),
  )
  const abi = parseAbi(['function addWorkloadToPolicy(bytes32, string, string[])'])
  expect(read('add-workload.json').map(({ data }) => decodeFunctionData({ abi, data }).args)).toEqual(
    workloadIds.map((id) => [id, 'abc123', ['https://example.org/source']]),
  )

  await redoubt(['image', 'measure', folder, '--mrtd', C])
  expect([read('policy.json').length, existsSync(join(folder, 'measurements.json'))]).toEqual([1, false])
})

test('a signature on a UKI moves no register', async () => {
  const plain = uki()
  const signed = Buffer.concat([plain, Buffer.alloc(64, 7)])
  for (const [at, value] of [
    [152, 1234],
    [232, plain.length],
    [236, 64],
  ])
    signed.writeUInt32LE(value, at)
  const [before, after] = await Promise.all(
    [plain, signed].map((bytes) => measureImage(fileOf(bytes), { target: 'azure' })),
  )
  expect([after.workloadId, before.workloadId]).toEqual([before.workloadId, expect.stringMatching(/^0x/)])
})

test.each([
  [256, {}, ['pcr4'], 'stub 256'],
  [258, {}, [], 'stub 258'],
  [254, { '.pcrsig': '{}' }, ['pcr4', 'pcr11'], '.pcrsig'],
])('with stub %i and %o, only what is known is predicted', async (stub, sections, known, reason) => {
  const { registers, missing, workloadId, policy } = await measureImage(fileOf(uki(stub, sections)), {
    target: 'azure',
  })
  expect(['pcr4', 'pcr9', 'pcr11'].filter((name) => name in registers)).toEqual(known)
  expect([workloadId, policy, missing[0]]).toEqual([null, null, expect.stringContaining(reason)])
})

test("a machine's log is refused by the first event that was not predicted", async () => {
  const file = fileOf(uki())
  const { events } = await measureImage(file)
  const digests = (name) =>
    events.filter(({ register }) => register === name).map(({ digest }) => Buffer.from(digest.slice(2), 'hex'))
  const logWith = (rtmr1) => writeCcel([[sha384('the machine')], rtmr1, digests('rtmr2')])
  expect((await measureImage(file, { eventLog: logWith(digests('rtmr1')) })).checked).toEqual(['rtmr1', 'rtmr2'])
  writeFileSync(`${file}.log`, logWith(digests('rtmr1').with(4, sha384('patched'))))
  const refused = await redoubt(['image', 'measure', file, '--event-log', `${file}.log`])
  expect([refused.code, refused.stderr]).toEqual([2, expect.stringMatching(/event 5 of RTMR1.*the kernel/)])
})

function resealed(change) {
  const bytes = eif()
  change(bytes)
  bytes.writeUInt32BE(crc32(bytes.subarray(548), crc32(bytes.subarray(0, 544))), 544)
  return bytes
}

test.each([
  ['text', Buffer.from('hello'), {}, 'neither a UKI nor an EIF'],
  ['a program with no kernel', efiProgram({}), {}, 'no .linux section'],
  ['a UKI cut short', uki().subarray(0, -600), {}, 'lies outside the file'],
  ['a damaged EIF', Buffer.concat([eif().subarray(0, -1), Buffer.of(0)]), {}, 'checksum is wrong'],
  ['an EIF with unknown flags', resealed((bytes) => bytes.writeUInt16BE(0x40, 6)), {}, 'flags are 0x40'],
  ['an EIF whose sections overlap', resealed((bytes) => bytes.copy(bytes, 36, 28, 36)), {}, 'starts before'],
  ['an EIF for TDX', eif(), { target: 'tdx' }, 'is for nitro'],
  ['an EIF with an MRTD', eif(), { mrtd: A }, 'for TDX hardware'],
  ['a short MRTD', uki(), { mrtd: 'aa' }, '48 bytes in hex'],
  ['firmware without TDX', uki(), { firmware: Buffer.alloc(4096) }, 'no TDX metadata'],
  ['ACPI digests alone', uki(), { acpi: [A, B, C] }, '--firmware, --memory'],
])('%s is refused by name', async (_, bytes, options, message) => {
  expect((await failureOf(measureImage(fileOf(bytes), options))).message).toContain(message)
})

test('a changed or shortened image is measured or refused, and never crashes the reader', async () => {
  const file = fileOf('')
  const edits = fc.array(fc.tuple(fc.nat(700), fc.constantFrom(0, 1, 0x7f, 0xff)), { maxLength: 4 })
  const check = async (sample, changes, cut) => {
    const bytes = Buffer.from(sample)
    for (const [at, value] of changes) bytes[at] = value
    writeFileSync(file, bytes.subarray(0, bytes.length - cut))
    expect(
      await measureImage(file).then(
        () => 'IMAGE_INVALID',
        ({ code }) => code,
      ),
    ).toBe('IMAGE_INVALID')
  }
  await fc.assert(fc.asyncProperty(fc.constantFrom(uki(), eif()), edits, fc.constantFrom(0, 0, 0, 1, 500), check), {
    seed: 6,
    numRuns: 500,
  })
})
