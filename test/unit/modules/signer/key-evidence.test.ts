// The evidence is from three simulated enclaves of version 0.1.0, each an upgrade from the one before. Only the first has
// store.key = "operator", and only the third allows no upgrade. A key of the first was moved to the second, and on to the third.
import { readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import { verifyEvidence } from 'redoubt/attestation'
import { expect, test } from 'vitest'
import { verifyKeyEvidence } from '../../../../modules/signer/verify-key-evidence.js'

const saved = JSON.parse(gunzipSync(readFileSync(new URL('upgrades-0.1.0.json.gz', import.meta.url))))
const { first, second, third, generatedInSecond, movedToSecond, movedToThird } = saved
const trust = { trustRoot: saved.trustRoot, at: new Date(saved.at), offline: true }

const verified = ({ document, workloadId }) => verifyEvidence(document, { ...trust, workloadId })
const verifyKey = (reply, enclave, predecessors) =>
  verifyKeyEvidence(reply, { ...trust, ...enclave, key: reply.key, predecessors })
const doubting = ({ workloadId }) => ({ code: 'KEY_UNPROVEN', message: expect.stringContaining(workloadId) })

test("a key that was moved out of an operator's store is refused, with or without evidence of that workload", async () => {
  await expect(verifyKey(movedToSecond, second)).rejects.toMatchObject(doubting(first))
  await expect(verifyKey(movedToSecond, second, [await verified(first)])).rejects.toMatchObject(doubting(first))
})

test("a chain of upgrades does not hide the operator's store at its start", async () => {
  await expect(verifyKey(movedToThird, third)).rejects.toMatchObject(doubting(second))
  await expect(verifyKey(movedToThird, third, [await verified(second)])).rejects.toMatchObject(doubting(first))
})

test('a new key is in doubt too, as an earlier workload can have supplied the key of its store', async () => {
  expect(await verifyKey(generatedInSecond, second)).toMatchObject({
    storeKey: 'operator',
    unprovenWorkloads: [first.workloadId],
  })
})

test('a predecessor whose software was not pinned proves nothing', async () => {
  const unpinned = await verifyEvidence(second.document, trust)
  await expect(verifyKey(movedToThird, third, [unpinned])).rejects.toMatchObject(doubting(second))
})

test("a chain of enclave-held stores passes, with the lowest threshold of any of the chain's upgrades", async () => {
  const start = await verified(first)
  const enclaveHeld = { ...start, manifest: { ...start.manifest, storeKey: 'enclave' } }
  expect(await verifyKey(movedToThird, third, [await verified(second), enclaveHeld])).toMatchObject({
    storeKey: 'enclave',
    unprovenWorkloads: [],
    upgradeApprovals: 1,
  })
})
