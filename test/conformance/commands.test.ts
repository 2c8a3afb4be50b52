import { expect, test } from 'vitest'
import { redoubt } from '../support/commands.js'
import { readVectorJson, vectorPath } from './vectors.js'

test.each(readVectorJson('tdx', 'index.json').cases)('redoubt verify on $id', async ({ files, atIso, expected }) => {
  const [quote, collateral] = [files.quote, files.collateral].map((file) => vectorPath('tdx', file))
  const { code, json } = await redoubt(['verify', quote, '--collateral', collateral, '--at', atIso, '--json'])
  expect(code).toBe(expected.tcbStatus === 'UpToDate' && !expected.debug ? 0 : 2)
  const { ok, tcbStatus = null, advisoryIds, registers, reportData, simulated, debug } = json()
  expect({ ok, tcbStatus, advisoryIds, mrtd: registers.mrtd, reportData, simulated, debug }).toEqual({
    ok: code === 0,
    tcbStatus: expected.tcbStatus,
    advisoryIds: expected.advisoryIds,
    mrtd: `0x${expected.mrtd}`,
    reportData: `0x${expected.reportData}`,
    simulated: false,
    debug: expected.debug,
  })
})

test.each(readVectorJson('workload-id', 'index.json').measurements)(
  'redoubt workload-id on $file',
  async ({ file, expected }) => {
    for (const formula of ['current', 'masked']) {
      const result = await redoubt(['workload-id', vectorPath('workload-id', file), '--formula', formula, '--json'])
      expect(result.json()).toEqual({ workloadIds: expected.workloadIds.map((ids) => ids[formula]) })
    }
  },
)
