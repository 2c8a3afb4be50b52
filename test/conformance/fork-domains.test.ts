import { partialChainSchema, signingDomain } from 'redoubt/ethereum'
import { toHex } from 'redoubt/module'
import { expect, test } from 'vitest'
import { readVector, readVectorJson } from './vectors.js'

const { network, cases } = readVectorJson('gloas', 'gloas_signing.json')

test.each([
  ['ExecutionPayloadBid', 'staked-builder'],
  ['ExecutionPayloadEnvelope', 'staked-builder'],
  ['ProposerPreferences', 'proposer-preferences'],
  ['DepositMessage', 'builder-deposit'],
])("%s has the executable specification's domain", (type, kind) => {
  const { domain } = cases.find((each) => each.type === type)
  expect(toHex(signingDomain(partialChainSchema.parse(network), kind, 'gloas'))).toBe(domain)
})

test("Holesky's fork versions are those that its nodes give", () => {
  const { data } = JSON.parse(readVector('config', 'holesky_spec.json'))
  expect(partialChainSchema.parse('holesky').forkVersions).toEqual({
    deneb: data.DENEB_FORK_VERSION,
    electra: data.ELECTRA_FORK_VERSION,
    fulu: data.FULU_FORK_VERSION,
  })
})
