import { keccak256 } from 'viem'
import { expect, test } from 'vitest'
import { type Binding, reportDataFor } from '../../../attestation/binding.js'
import { verifyEvidence } from '../../../attestation/index.js'
import { failure, simulated } from './fixtures.js'

test('the same bytes give different report data under each kind and each module', () => {
  const bytes = Buffer.alloc(32, 0x61)
  const bindings: Binding[] = [
    { kind: 'challenge', nonce: bytes },
    { kind: 'statement', module: 'a', data: bytes },
    { kind: 'statement', module: 'aa', data: bytes.subarray(1) },
    { kind: 'statement', module: 'b', data: bytes },
    { kind: 'flashtestation', address: bytes.subarray(12), extendedData: bytes },
    { kind: 'tls', publicKey: bytes, exporter: bytes },
    { kind: 'tls', publicKey: null, exporter: bytes },
    { kind: 'certificate', publicKeyInfo: bytes, nonce: bytes },
  ]
  const results = bindings.map((binding) => reportDataFor(binding).toString('hex'))
  expect(new Set(results).size).toBe(bindings.length)
  expect(results.map(({ length }) => length)).toEqual(bindings.map(() => 128))
})

test('a flashtestation has the layout that the registry reads', () => {
  const address = '46f6b3acf1dd8ac0085e30192741336c4af6edaf'
  const reportData = reportDataFor({ kind: 'flashtestation', address, extendedData: '0x1234' })
  expect(reportData.toString('hex')).toBe(address + keccak256('0x1234').slice(2) + '00'.repeat(12))
})

test.each<[object, string]>([
  [{ kind: 'challenge', nonce: Buffer.alloc(65) }, '1 to 64'],
  [{ kind: 'challenge', nonce: 'xyz' }, 'bytes or hex'],
  [{ kind: 'statement', module: 'da', data: Buffer.alloc(65_537) }, '0 to 65536'],
  [{ kind: 'statement', module: 'da', data: [1] }, 'bytes or hex'],
  [{ kind: 'flashtestation', address: Buffer.alloc(64), extendedData: '' }, 'must have 20'],
  [{ kind: 'tls', publicKey: Buffer.alloc(64), exporter: Buffer.alloc(32) }, 'exporter is zero'],
  [{ kind: 'tls', exporter: Buffer.alloc(32, 1) }, 'bytes or hex'],
  [{ kind: 'certificate', publicKeyInfo: '01', nonce: '01' }, 'must have 32'],
  [{ kind: 'raw', data: Buffer.alloc(64) }, 'must be a challenge'],
])('invalid binding %# is refused with the reason', async (binding, words) => {
  const error = await failure(() => reportDataFor(binding as Binding))
  expect(error).toMatchObject({ code: 'BINDING_INVALID', message: expect.stringContaining(words) })
})

test("one module's statement does not pass as another's", async () => {
  const { attester, trust } = await simulated()
  const binding = { kind: 'statement', module: 'da', data: Buffer.from('hello') } as const
  const quote = await attester.quote(binding, 'da')
  expect((await verifyEvidence(quote, { ...trust, binding })).ok).toBe(true)
  const error = await failure(verifyEvidence(quote, { ...trust, binding: { ...binding, module: 'signer' } }))
  expect(error.code).toBe('BINDING_MISMATCH')
})
