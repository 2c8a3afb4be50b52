import { encodeAbiParameters, keccak256, parseAbiParameters, sha256, toHex } from 'viem'
import { expect, test } from 'vitest'
import { computeWorkloadId, computeWorkloadIds, type WorkloadRegisters } from '../../attestation/index.js'
import { parseQuote, registersOf } from '../../attestation/tdx/quote.js'
import { readVector, readVectorJson } from './vectors.js'

type Ids = { current: string; masked: string; abi10?: string }
type Index = {
  quotes: {
    file: string
    registers: WorkloadRegisters
    expected: { workloadId: Ids; sha256: string; length: number; reportData: string }
  }[]
  measurements: { file: string; expected: { workloadIds: Ids[] } }[]
}

const { quotes, measurements } = readVectorJson<Index>('workload-id', 'index.json')

test.each(quotes)('$file gives its registers and its IDs', ({ file, registers, expected }) => {
  const bytes = readVector('workload-id', file)
  expect([sha256(bytes), bytes.length]).toEqual([expected.sha256, expected.length])
  const { report } = parseQuote(bytes)
  const found = registersOf(report)
  expect({ ...found, reportdata: toHex(report.reportData) }).toMatchObject(registers)
  expect(toHex(report.reportData)).toBe(expected.reportData)
  expect(computeWorkloadId(bytes)).toBe(expected.workloadId.current)
  for (const formula of ['current', 'masked'] as const) {
    expect(computeWorkloadIds(bytes, { formula })).toEqual([expected.workloadId[formula]])
    expect(computeWorkloadId(registers, { formula })).toBe(expected.workloadId[formula])
  }

  // The library does not offer this retired formula, but it checks two registers that the others leave out.
  const { mrtd, rtmr0, rtmr1, rtmr2, rtmr3, mrowner, mrownerconfig, mrconfigid, tdattributes, xfam } = found
  const encoded = encodeAbiParameters(
    parseAbiParameters('bytes,bytes,bytes,bytes,bytes,bytes,bytes,bytes,bytes8,bytes8'),
    [mrtd, rtmr0, rtmr1, rtmr2, rtmr3, mrowner, mrownerconfig, mrconfigid, tdattributes, xfam],
  )
  expect(keccak256(encoded)).toBe(expected.workloadId.abi10)
})

test.each(measurements)('$file gives its IDs in order, as bytes or as an object', ({ file, expected }) => {
  for (const formula of ['current', 'masked'] as const) {
    const ids = expected.workloadIds.map((id) => id[formula])
    expect(computeWorkloadIds(readVector('workload-id', file), { formula })).toEqual(ids)
    expect(computeWorkloadIds(readVectorJson<object>('workload-id', file), { formula })).toEqual(ids)
  }
})
