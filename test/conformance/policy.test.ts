import { expect, test } from 'vitest'
import { verifyEvidence } from '../../attestation/index.js'
import { readPolicy } from '../../attestation/policy/read.js'
import { matchRecord } from '../../attestation/policy/records.js'
import { collateralService } from '../support/collateral-service.js'
import { failure } from '../unit/attestation/fixtures.js'
import { readVector, readVectorJson } from './vectors.js'

const TYPES = { tdx: 'dcap-tdx', 'azure-tdx': 'azure-tdx' }
const numberOf = (name) =>
  name.startsWith('pcr') ? name.slice(3) : String(['mrtd', 'rtmr0', 'rtmr1', 'rtmr2', 'rtmr3'].indexOf(name))

function realQuote(id) {
  const { files, at } = readVectorJson('tdx', 'index.json').cases.find((each) => each.id === id)
  return {
    quote: readVector('tdx', files.quote),
    collateral: readVectorJson('tdx', files.collateral),
    at: new Date(at * 1000),
  }
}

test.each(readVectorJson('policy', 'index.json').cases)(
  '$id is read unchanged, and each record accepts its own values',
  ({ files, expected }) => {
    const { records } = readPolicy(readVector('policy', files.policy))
    const entries = records.map(({ id = null, platform, registers }) => ({
      id,
      type: TYPES[platform],
      registers: Object.keys(registers).map(numberOf),
    }))
    expect(entries).toEqual(expected.entries)
    expect(records).toHaveLength(expected.records)
    for (const [type, count] of Object.entries(expected.byType))
      expect(entries.filter((entry) => entry.type === type)).toHaveLength(count)
    expect(entries.filter(({ registers }) => registers.length === 0)).toHaveLength(expected.recordsWithoutMeasurements)

    for (const [at, { platform, registers }] of records.entries()) {
      const stated = Object.values(readVectorJson('policy', files.policy)[at].measurements ?? {})
      expect(Object.values(registers)).toEqual(
        stated.map((value) => (value.expected_any ?? [value.expected]).map((hex) => `0x${hex}`)),
      )
      const own = Object.fromEntries(Object.entries(registers).map(([name, values]) => [name, values.at(-1)]))
      expect(matchRecord({ platform, registers: own }, [records[at]], { allowUnpinned: true })).toBe(records[at])
    }
  },
)

test("a real quote of another image fails BuilderNet's list, and passes a type-only file only when that is allowed", async () => {
  const { quote, ...options } = realQuote('v4-uptodate')
  const check = (file, more) => verifyEvidence(quote, { ...options, policy: readVector('policy', file), ...more })
  expect((await failure(check('buildernet.json'))).code).toBe('POLICY_MISMATCH')
  expect((await failure(check('type-only.json'))).code).toBe('POLICY_UNPINNED')
  expect((await check('type-only.json', { allowUnpinned: true })).pinned).toBe(false)
})

test("Intel's real collateral verifies after a trip through a service's replies", async () => {
  const { quote, collateral, at } = realQuote('v5-uptodate')
  const service = await collateralService(collateral)
  expect((await verifyEvidence(quote, { at, pccs: service.url })).tcbStatus).toBe('UpToDate')
  expect(service.requests).toContain('/tdx/certification/v4/tcb?fmspc=90C06F000000')
})

// The image hashes of this quote's machine are stated in flashbots/attested-tls, crates/attestation/src/gcp.rs.
test("a record of image hashes matches the real GCP quote of that image, once Google's firmware is named", async () => {
  const { quote, ...options } = realQuote('v4-gcp-2026-06')
  const dcap = {
    uki_authenticode:
      '82500f977e16a1e3fd47db792ac9c9fdd69caa73d8e719fe4489416355f23f5d0863ad796febfc1241bc3e868c3649a6',
    kernel_authenticode:
      'b2a6076ae199d325e553a5102cf1f4a18b5e67e36b33261ef20352052199ec5853b5133c0231b16f1198bb086f1cbfac',
    cmdline_hash: 'e03b89abf354a38976537b7a9138fd312e4cbf73b61eebc44086491701b1d167b9f6cb97a922325866c93e0834723d87',
    initrd_hash: '99251a9997f552ce98364e3f7311ca47471e299b6fdb31226d738a10577959ab741cc2e7b8c268236153de568265d3f2',
    gpt_disk_guid_hash:
      '488fa3f08aae01c1a46b497319e8a7d3b7335c9ff4f4d7fe6a3dd62c844b03de22157c0303be58f10e3152687778e68d',
  }
  for (const policy of [[{ attestation_type: 'gcp-tdx', dcap_image_hashes: dcap }], { kind: 'portable', dcap }]) {
    const error = await failure(verifyEvidence(quote, { ...options, policy, allowUnpinned: true }))
    expect(error.code).toBe('POLICY_UNPINNED')
    expect(
      (await verifyEvidence(quote, { ...options, policy, firmware: [error.established.registers.mrtd] })).pinned,
    ).toBe(true)
  }
})
