import { concat, keccak256 } from 'viem'
import { expect, test } from 'vitest'
import { computeWorkloadId, computeWorkloadIds, verifyEvidence } from '../../../attestation/index.js'
import { failure, json, simulated } from './fixtures.js'

const { quote, trust, attester } = await simulated()
const { registers, workloadId } = await verifyEvidence(quote, trust)
const { mrtd, rtmr0, rtmr1, rtmr2, rtmr3, mrconfigid, xfam, tdattributes } = registers

test('a quote, its registers, its evidence document and a file of measurements all give the same ID', async () => {
  expect(workloadId).toBe(keccak256(concat([mrtd, rtmr0, rtmr1, rtmr2, rtmr3, mrconfigid, xfam, tdattributes])))
  expect([computeWorkloadId(quote), computeWorkloadId(registers)]).toEqual([workloadId, workloadId])
  const file = Buffer.from(`\uFEFF\r\n${JSON.stringify(registers).replaceAll('0x', '').toUpperCase()}`, 'utf16le')
  expect(computeWorkloadIds(file)).toEqual([workloadId])
  expect(computeWorkloadIds(json(await attester.evidenceDocument('01', 'test')))).toEqual([workloadId])
})

test('lists give every combination, with mrtd changing slowest', () => {
  const pairs = [mrtd, rtmr1].flatMap((first) => [rtmr0, rtmr2].map((second) => ({ mrtd: first, rtmr0: second })))
  expect(computeWorkloadIds({ ...registers, mrtd: [mrtd, rtmr1], rtmr0: [rtmr0, rtmr2] })).toEqual(
    pairs.map((pair) => computeWorkloadId({ ...registers, ...pair })),
  )
})

test.each([
  ['rtmr3 is missing', json({ ...registers, rtmr3: undefined })],
  ['mrtd is missing', json({ ...registers, mrtd: [] })],
  ['mrtd is given twice', json({ ...registers, mrTd: rtmr0 })],
  ['xfam has 1 bytes', json({ ...registers, xfam: '0xe7' })],
  ['rtmr0 is not hex', json({ ...registers, rtmr0: [rtmr0, 7] })],
  ['limit of 4096', json({ ...registers, mrtd: Array(65).fill(mrtd), rtmr0: Array(64).fill(rtmr0) })],
  ['not one object', json([registers])],
  ['not JSON', Buffer.from('{"mrtd":')],
])('a bad file is reported as "%s"', async (words, file) => {
  const error = await failure(() => computeWorkloadIds(file))
  expect(error).toMatchObject({ code: 'MEASUREMENTS_INVALID', message: expect.stringContaining(words) })
})

test('an unknown formula is an error', async () => {
  expect((await failure(() => computeWorkloadId(quote, { formula: 'abi10' as 'masked' }))).code).toBe('OPTION_INVALID')
})
