import { expect, test } from 'vitest'
import { readBundle } from '../../modules/builder/orders/bundle.js'
import { bundleHashOf } from '../../modules/builder/orders/identity.js'
import { requestSigner } from '../../modules/builder/orders/request-signature.js'
import { shareDevnet } from '../support/devnet.js'
import { readVectorJson } from './vectors.js'

const { cases, hashOnly } = readVectorJson('bundles/send-bundle.json')
const signatures = readVectorJson('bundles/flashbots-signature.json').cases
const SEPOLIA = 11155111
const net = await shareDevnet({ chainId: SEPOLIA })

// Most name a block that has long passed, or hashes that they do not hold, so no builder would take them.
test.each(cases)('the identity of bundle %#', ({ request, uuidVersion, expected }) => {
  const { bundleHash, uuid, decoded } = readBundle({ version: uuidVersion, ...request.params[0] })
  expect({ bundleHash, uuid, txHashes: decoded.map(({ transaction }) => transaction.hash) }).toEqual(expected)
})

test.each(hashOnly)('the hash of list %#', ({ txHashes, expected }) => {
  expect(bundleHashOf(txHashes)).toBe(expected.bundleHash)
})

test.each(signatures)('request signature %#', async ({ body, header, expected }) => {
  const signer = () => requestSigner(header, Buffer.from(body))
  if (expected.valid) expect(signer()).toBe(expected.signer.toLowerCase())
  else expect(signer).toThrow(/X-Flashbots-Signature/)
  if (!body.startsWith('{')) return
  const { result } = await net.post(body, { 'x-flashbots-signature': header })
  const same = cases.find(({ request }) => JSON.stringify(request.params) === JSON.stringify(JSON.parse(body).params))
  expect(result?.bundleHash).toBe(expected.valid ? same.expected.bundleHash : undefined)
})
