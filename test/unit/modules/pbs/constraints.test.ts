import { ssz } from '@lodestar/types'
import { toHex } from 'viem'
import { expect, test } from 'vitest'
import { demandOf, proveConstraints } from '../../../../ethereum/fabric/proofs.js'
import { makeBid, makeBlock, newKey, SLOTS, seededBytes } from '../../../support/builder-messages.js'
import { constraints, delegation, inclusion, pubkeyOf } from '../../../support/fabric.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { httpServer, sendJson } from '../../../support/relays.js'
import { eventually } from '../../../support/waiting.js'

const slot = SLOTS.fulu
const proposer = newKey()
const gateway = newKey()
const [one, two, other] = [0, 1, 2].map(() => Buffer.concat([Buffer.of(2), seededBytes(150)]))
const listOf = (...raws) => raws.map((raw) => inclusion(slot, toHex(raw)))
const proofsOf = (transactions, list) => proveConstraints(transactions, [list.map(demandOf)])
const SIGNED = {
  delegations: [delegation(proposer, gateway, slot)],
  constraints: [constraints(proposer, gateway, slot, listOf(one, two))],
}
const good = [other, one, two]

async function relay(value, transactions, proofs, held = SIGNED) {
  const key = newKey()
  const data = ssz.fulu.SignedBuilderBid.toJson(makeBid(makeBlock(slot, { transactions }), key, value))
  const { host } = await httpServer(({ url }, response) => {
    const route = /(delegations|constraints|header_with_proofs|header)\/\d/.exec(url)?.[1]
    if (route === 'header') return sendJson(response, { version: 'fulu', data })
    if (!route || !held) return sendJson(response, {}, url.includes('status') ? 200 : 404)
    if (route in held) return sendJson(response, held[route])
    sendJson(response, {
      version: 'fulu',
      data: { ...data, proofs: proofs && { constraintTypes: proofs.types, payloads: proofs.payloads } },
    })
  })
  return { url: `http://${pubkeyOf(key)}@${host}` }
}

async function auction(relays, settings = {}) {
  const pbs = await runPbs(relays, { constraints: settings })
  const best = await pbs.best(slot, { proposer: pubkeyOf(proposer) })
  await pbs.outcomes()
  const [record] = (await pbs.record()).auctions
  return {
    best,
    record,
    pbs,
    details: Object.fromEntries(record.bids.map(({ relay, outcome, detail }) => [relay, `${outcome}: ${detail}`])),
  }
}

test('in a delegated slot only a bid with a proof that holds can win, and the record says why the others lost', async () => {
  const right = proofsOf(good, listOf(one, two))
  const reversed = proofsOf([two, one], listOf(two, one))
  const { best, record, details } = await auction({
    honest: await relay(1n, good, right),
    missing: await relay(9n, good, undefined),
    borrowed: await relay(8n, [one, two, other], right),
    partial: await relay(7n, [one], proofsOf([one], listOf(one)), { ...SIGNED, constraints: [] }),
    reordered: await relay(6n, [two, one], reversed),
    swapped: await relay(5n, [one, other], proofsOf([one, other], listOf(one, other))),
    garbled: await relay(4n, good, { types: [1, 1], payloads: ['0x12', '0x'] }),
    plain: await relay(3n, good, undefined, null),
  })
  expect([best, record.constraints]).toEqual([1n, 'proven'])
  expect(details).toEqual({
    honest: 'won: undefined',
    missing: 'proof: it has 0 proofs for 2 constraints',
    borrowed: "proof: its proofs do not lead to the header's transactions root",
    partial: 'proof: it has 1 proofs for 2 constraints',
    reordered: expect.stringMatching(/^proof: .* comes before/),
    swapped: expect.stringMatching(/^proof: .* has no proof/),
    garbled: expect.stringMatching(/^proof: a proof is not the SSZ/),
    plain: expect.stringMatching(/^status: it answered 404/),
  })
})

const forged = { ...SIGNED, constraints: [constraints(proposer, gateway, slot, [], { signer: newKey() })] }
test.each([
  ['no proof', SIGNED],
  ['constraints that are withheld', { ...SIGNED, constraints: [] }],
  ['a forged empty list', forged],
  [
    'a constraint of an unknown type',
    { ...SIGNED, constraints: [constraints(proposer, gateway, slot, [{ type: 9, payload: '0x' }])] },
  ],
])('with %s the block is built locally, or the best bid is taken if the setting says so', async (_, held) => {
  for (const [settings, value, words] of [
    [{}, undefined, 'built locally'],
    [{ without_proof: 'best-bid' }, 5n, 'taken unproven'],
  ]) {
    const { best, record, pbs } = await auction({ only: await relay(5n, [other], undefined, held) }, settings)
    expect([best, record.constraints]).toEqual([value, 'unproven'])
    expect(await pbs.metrics()).toMatch(/^pbs_unproven_auctions_total\S* 1$/m)
    await eventually(() => expect(JSON.stringify(pbs.logs)).toContain(words))
  }
})

test.each([
  ['is not delegated', { delegations: [], constraints: [] }, undefined],
  [
    "has a delegation that is not its proposer's",
    { ...SIGNED, delegations: [delegation(proposer, gateway, slot, { signer: gateway })] },
    undefined,
  ],
  [
    'has no promises, by its gateway’s own word',
    { ...SIGNED, constraints: [constraints(proposer, gateway, slot, [])] },
    'proven',
  ],
])('any relay can win a slot that %s', async (_, held, noted) => {
  const { best, record } = await auction({
    fabric: await relay(1n, [other], undefined, held),
    plain: await relay(2n, [other], undefined, null),
  })
  expect([best, record.constraints]).toEqual([2n, noted])
})
