// Fabric's messages as another party would make them. The roots are the product's, which the vectors check.
import { ssz } from '@lodestar/types'
import { encodeAbiParameters, keccak256, parseAbiParameters, toHex } from 'viem'
import { fabricRoots } from '../../ethereum/fabric/roots.js'
import { commitmentRoot } from './signer-api.js'

export const SIGNING_ID = `0x${'5a'.repeat(32)}`
export const SLASHER = `0x${'51'.repeat(20)}`
export const COMMITTER = `0x${'c0'.repeat(20)}`
export const pubkeyOf = (key) => key.toPublicKey().toHex()

/** Above 2^53, as the reference code's are. */
const NONCE = 2n ** 64n - 2n

const seal = (key, root) => ({
  nonce: String(NONCE),
  signing_id: SIGNING_ID,
  signature: key.sign(commitmentRoot(root, SIGNING_ID, NONCE)).toHex(),
})

export function inclusion(slot, transaction, index) {
  const types = index === undefined ? '(uint64,bytes)' : '(uint64,bytes,uint64)'
  const values = index === undefined ? [slot, transaction] : [slot, transaction, index]
  return { type: index === undefined ? 1 : 2, payload: encodeAbiParameters(parseAbiParameters(types), [values]) }
}

export function delegation(proposer, delegate, slot, { committer = COMMITTER, signer = proposer } = {}) {
  const message = { proposer: pubkeyOf(proposer), delegate: pubkeyOf(delegate), committer, slot, metadata: '0x' }
  return { message: { ...message, slot: String(slot) }, ...seal(signer, fabricRoots.delegation(message)) }
}

export function constraints(proposer, delegate, slot, list, { receivers = [], signer = delegate } = {}) {
  const message = { proposer: pubkeyOf(proposer), delegate: pubkeyOf(delegate), slot, constraints: list, receivers }
  const written = list.map(({ type, payload }) => ({ constraintType: type, payload }))
  return {
    message: { ...message, slot: String(slot), constraints: written },
    ...seal(signer, fabricRoots.constraints(message)),
  }
}

/** With bare numbers and snake case. */
export const asReference = (signed) =>
  JSON.stringify(signed)
    .replace(/"(slot|nonce)":"(\d+)"/g, '"$1":$2')
    .replaceAll('constraintType', 'constraint_type')

export function receiverHeaders(key, slot) {
  const { nonce, signing_id, signature } = seal(key, keccak256(toHex(slot, { size: 8 })))
  return {
    'X-Receiver-PublicKey': pubkeyOf(key),
    'X-Receiver-Signature': signature,
    'X-Receiver-Nonce': nonce,
    'X-Receiver-SigningId': signing_id,
  }
}

/** A proof's payload in the SSZ of the specification's example. */
export function proofPayload(transaction, index, hashes) {
  const fixed = [
    Buffer.from(keccak256(transaction).slice(2), 'hex'),
    ssz.UintNum64.serialize(index),
    ssz.Uint32.serialize(44),
  ]
  return toHex(Buffer.concat([...fixed, ...hashes]))
}
