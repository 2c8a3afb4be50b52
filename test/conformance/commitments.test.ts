import { createHash } from 'node:crypto'
import { Tree } from '@chainsafe/persistent-merkle-tree'
import { ssz } from '@lodestar/types'
import { verifyTransactionProof } from 'redoubt/commitments'
import { keccak256, toHex } from 'viem'
import { describe, expect, test } from 'vitest'
import { leafOf, makeMultiproof } from '../../ethereum/fabric/multiproof.js'
import { constraintProofProblem, demandOf, proveConstraints } from '../../ethereum/fabric/proofs.js'
import { fabricRoots } from '../../ethereum/fabric/roots.js'
import { commitmentRoot, requestHash } from '../../modules/gateway/messages.js'
import { failureOf } from '../support/enclaves.js'
import { inclusion, proofPayload } from '../support/fabric.js'
import { readVector, readVectorJson } from './vectors.js'

const { entries } = readVectorJson('commitments/index.json')
const expectedOf = (file) => entries.find(({ files }) => files.includes(file)).expected
const ROOTS = {
  'fabric-commitment-request-root.json': ({ commitment_type, ...rest }) =>
    requestHash({ type: commitment_type, ...rest }),
  'fabric-commitment-root.json': ({ commitment_type, request_hash, ...rest }) =>
    commitmentRoot({ type: commitment_type, requestHash: request_hash, ...rest }),
  'fabric-delegation-root.json': fabricRoots.delegation,
  'fabric-constraints-root.json': (input) =>
    fabricRoots.constraints({
      ...input,
      constraints: input.constraints.map(({ constraint_type, payload }) => ({ type: constraint_type, payload })),
    }),
}

/** The specification's `get_helper_indices`. */
function helperIndices(gindices) {
  const paths = new Set(gindices.flatMap((gindex) => Array.from({ length: 21 }, (_, level) => gindex >> BigInt(level))))
  return [...paths]
    .map((gindex) => gindex ^ 1n)
    .filter((gindex) => !paths.has(gindex))
    .sort((a, b) => Number(b - a))
}

test('every case is covered here', () => {
  expect(entries.map(({ files }) => files[0]).sort()).toEqual(
    [...Object.keys(ROOTS), 'block-deneb-mainnet.ssz', 'tx_mpt_proof_20785012.json'].sort(),
  )
})

test.each(Object.keys(ROOTS))('%s', (file) => {
  const { input, expected } = readVectorJson(`commitments/${file}`)
  expect([ROOTS[file](input), keccak256(expected.abi_encoded)]).toEqual([expected.object_root, expected.object_root])
})

describe('the mainnet block', () => {
  const bytes = readVector('commitments/block-deneb-mainnet.ssz')
  const expected = expectedOf('block-deneb-mainnet.ssz')
  const { message } = ssz.deneb.SignedBeaconBlock.deserialize(bytes)
  const payload = message.body.executionPayload
  const { transactions } = payload
  const root = Buffer.from(expected.transactions_root.slice(2), 'hex')
  const demandsFor = (indices) => [indices.map((at) => demandOf(inclusion(message.slot, toHex(transactions[at]))))]

  test('is the one that is described', () => {
    expect({
      slot: message.slot,
      block_hash: toHex(payload.blockHash),
      transactions: transactions.length,
      block_root: toHex(ssz.deneb.BeaconBlock.hashTreeRoot(message)),
      payload_root: toHex(ssz.deneb.ExecutionPayload.hashTreeRoot(payload)),
      blob_commitments: message.body.blobKzgCommitments.length,
      ssz_sha256: `0x${createHash('sha256').update(bytes).digest('hex')}`,
    }).toEqual(
      Object.fromEntries(
        ['slot', 'block_hash', 'transactions', 'block_root', 'payload_root', 'blob_commitments', 'ssz_sha256'].map(
          (key) => [key, expected[key]],
        ),
      ),
    )
  })

  test('gives the known branch', () => {
    const { index, tx_hash, leaf, branch } = expected.derived_proof
    const [[demand]] = demandsFor([index])
    expect([demand.hash, toHex(demand.leaf)]).toEqual([tx_hash, leaf])
    const known = {
      types: [1],
      payloads: [
        proofPayload(
          transactions[index],
          index,
          branch.map((node) => Buffer.from(node.slice(2), 'hex')),
        ),
      ],
    }
    expect(proveConstraints(transactions, [[demand]])).toEqual(known)
    expect(constraintProofProblem(root, [[demand]], known)).toBeUndefined()
  })

  const all = [...transactions.keys()]
  test.each([[[0]], [[128]], [[0, 1]], [[1, 2, 26, 127, 128]], [all.filter((at) => at % 3 === 0)], [all]])(
    "has multiproofs of the nodes in ChainSafe's tree, and that fail when any part is changed (%#)",
    (indices) => {
      const tree = new Tree(ssz.bellatrix.Transactions.value_toTree(transactions))
      const helpers = helperIndices(indices.map((at) => 2n ** 21n + BigInt(at))).map((gindex) =>
        toHex(tree.getRoot(gindex)),
      )
      expect(makeMultiproof(transactions.map(leafOf), indices).map((node) => toHex(node))).toEqual(helpers)

      const demands = demandsFor(indices)
      const proofs = proveConstraints(transactions, demands)
      expect(constraintProofProblem(root, demands, proofs)).toBeUndefined()
      const [first, ...others] = proofs.payloads
      for (let at = 2; at < first.length; at += 7) {
        const changed = first.slice(0, at) + (first[at] === '0' ? '1' : '0') + first.slice(at + 1)
        expect(constraintProofProblem(root, demands, { ...proofs, payloads: [changed, ...others] })).toBeDefined()
      }
      for (const changed of [first.slice(0, -64), `${first}${'00'.repeat(32)}`]) {
        expect(constraintProofProblem(root, demands, { ...proofs, payloads: [changed, ...others] })).toBeDefined()
      }
    },
  )

  test('is also proven by a branch for each transaction', () => {
    const tree = new Tree(ssz.bellatrix.Transactions.value_toTree(transactions))
    const payloads = [3, 26].map((at) =>
      proofPayload(transactions[at], at, tree.getSingleProof(2n ** 21n + BigInt(at))),
    )
    expect(constraintProofProblem(root, demandsFor([3, 26]), { types: [1, 1], payloads })).toBeUndefined()
    expect(constraintProofProblem(root, demandsFor([26, 3]), { types: [1, 1], payloads })).toContain('comes before')
  })
})

test("the trie proof leads from the block's header to its transaction", async () => {
  const expected = expectedOf('tx_mpt_proof_20785012.json')
  const { index, proof } = readVectorJson('commitments/tx_mpt_proof_20785012.json')
  const header = readVectorJson('commitments/header_20785012.json').result
  expect(await verifyTransactionProof({ header, index, proof })).toEqual({
    blockHash: expected.block_hash,
    transactionsRoot: expected.transactions_root,
    transactionHash: expected.tx_hash,
    sender: expected.sender.toLowerCase(),
  })
  expect([index, keccak256(readVectorJson('commitments/signed_tx_20785012_1.json').raw)]).toEqual([
    expected.index,
    expected.tx_hash,
  ])
  for (const wrong of [
    { index: 178 },
    { proof: proof.slice(0, -1) },
    { proof: [...proof.slice(0, -1), proof.at(-1).replace(/.$/, '0')] },
  ]) {
    expect((await failureOf(verifyTransactionProof({ header, index, proof, ...wrong }))).code).toBe('PROOF_INVALID')
  }
})
