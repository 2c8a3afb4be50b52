// A prediction in the forms that verifiers read.
import { encodeFunctionData } from 'viem'
import type { Hex } from '../../base/bytes.js'
import { policyAbi } from '../../modules/flashtestation/abi.js'
import type { Target } from '../init/description.js'
import type { Registers } from './tdx-machine.js'

export type PolicyRecord = {
  readonly measurement_id: string
  readonly attestation_type: string
  readonly measurements: Readonly<Record<string, { readonly expected: string }>>
}

export type PolicyCall = { readonly workloadId: Hex; readonly data: Hex }

const numbered = (...indices: number[]): Record<string, number> =>
  Object.fromEntries(indices.map((index) => [`pcr${index}`, index]))

/** Each register's number in Flashbots' files, and those without which a policy would accept other code. */
const FORMS: Readonly<Record<Target, { type: string; numbers: Record<string, number>; needed: string[] }>> = {
  tdx: {
    type: 'dcap-tdx',
    numbers: { mrtd: 0, rtmr0: 1, rtmr1: 2, rtmr2: 3, rtmr3: 4 },
    needed: ['mrtd', 'rtmr1', 'rtmr2'],
  },
  azure: { type: 'azure-tdx', numbers: numbered(4, 9, 11, 12, 13, 15), needed: ['pcr4', 'pcr9', 'pcr11'] },
  nitro: { type: 'aws-nitro', numbers: numbered(0, 1, 2, 16), needed: [] },
}

/** One record for each combination, since cvm-reverse-proxy knows no lists of values. */
export function policyOf(name: string, target: Target, registers: Registers): PolicyRecord[] | undefined {
  const { type, numbers, needed } = FORMS[target]
  if (needed.some((register) => !registers[register])) return undefined
  let all: PolicyRecord['measurements'][] = [{}]
  for (const [register, number] of Object.entries(numbers)) {
    const values = [registers[register] ?? []].flat()
    if (values.length > 0)
      all = all.flatMap((start) => values.map((value) => ({ ...start, [number]: { expected: value.slice(2) } })))
  }
  return all.map((measurements, at) => ({
    measurement_id: all.length > 1 ? `${name}-${at + 1}` : name,
    attestation_type: type,
    measurements,
  }))
}

export function policyCalls(workloadIds: readonly Hex[], commit: string, sources: readonly string[]): PolicyCall[] {
  return workloadIds.map((workloadId) => ({
    workloadId,
    data: encodeFunctionData({
      abi: policyAbi,
      functionName: 'addWorkloadToPolicy',
      args: [workloadId, commit, sources],
    }),
  }))
}
