// Builder API messages made with Lodestar's types and blst alone, apart from the module's own code.
import { createHash } from 'node:crypto'
import { SecretKey } from '@chainsafe/blst'
import { ssz } from '@lodestar/types'

let draws = 0
/** Bytes that look random, and are the same in every run. */
export const seededBytes = (outputLength) => createHash('shake128', { outputLength }).update(String(draws++)).digest()

export const hex = (bytes) => `0x${Buffer.from(bytes).toString('hex')}`
export const bytes = (text) => Buffer.from(text.slice(2), 'hex')
export const newKey = () => SecretKey.fromKeygen(seededBytes(32))

export const GENESIS_FORK_VERSION = '0x10000038'
export const PARENT_HASH = `0x${'ab'.repeat(32)}`
export const PROPOSER = newKey().toPublicKey().toHex()
export const SLOTS = { deneb: 40, electra: 70, fulu: 100, gloas: 3_200_000 }

/** A chain that starts tomorrow, so that no request is late however slow the machine is. */
export const CHAIN = {
  chain_id: 1337,
  genesis_fork_version: GENESIS_FORK_VERSION,
  genesis_time_secs: Math.floor(Date.now() / 1000) + 86_400,
  deneb_fork_slot: 32,
  electra_fork_slot: 64,
  fulu_fork_slot: 96,
  gloas_fork_slot: SLOTS.gloas,
}

const forkOf = (slot) => (slot < 64 ? 'deneb' : slot < 96 ? 'electra' : 'fulu')

function builderSigningRoot(objectRoot, forkVersion = GENESIS_FORK_VERSION) {
  const forkData = { currentVersion: bytes(forkVersion), genesisValidatorsRoot: new Uint8Array(32) }
  const domain = Buffer.concat([bytes('0x00000001'), ssz.phase0.ForkData.hashTreeRoot(forkData)], 32)
  return ssz.phase0.SigningData.hashTreeRoot({ objectRoot, domain })
}

/** The signed blinded block that goes with a payload and its blobs. */
export function blind(fork, slot, { executionPayload, blobsBundle }) {
  const { transactions, withdrawals, ...rest } = executionPayload
  const header = {
    ...rest,
    transactionsRoot: ssz.bellatrix.Transactions.hashTreeRoot(transactions),
    withdrawalsRoot: ssz.capella.Withdrawals.hashTreeRoot(withdrawals),
  }
  const blinded = ssz[fork].SignedBlindedBeaconBlock.defaultValue()
  blinded.message.slot = slot
  Object.assign(blinded.message.body, { executionPayloadHeader: header, blobKzgCommitments: blobsBundle.commitments })
  return { header, blinded }
}

/** A block with one blob. `changes` go into its payload. */
export function makeBlock(slot = SLOTS.fulu, changes = {}, { chain = CHAIN, fork = forkOf(slot) } = {}) {
  const executionPayload = {
    ...ssz[fork].ExecutionPayload.defaultValue(),
    parentHash: bytes(PARENT_HASH),
    blockHash: seededBytes(32),
    blockNumber: 1001,
    gasLimit: 30_000_000,
    gasUsed: 42_000,
    timestamp: chain.genesis_time_secs + slot * (chain.slot_time_secs ?? 12),
    transactions: [seededBytes(150), seededBytes(300)],
    ...changes,
  }
  const proofs = Array.from({ length: fork === 'fulu' ? 128 : 1 }, () => seededBytes(48))
  const blobsBundle = { commitments: [seededBytes(48)], proofs, blobs: [Buffer.alloc(131_072, 7)] }
  const revealed = { executionPayload, blobsBundle }
  return { slot, fork, revealed, blockHash: hex(executionPayload.blockHash), ...blind(fork, slot, revealed) }
}

/** `signer` is the key that really signs. */
export function makeBid({ fork, header, revealed }, key, value, signer = key) {
  const message = {
    ...ssz[fork].BuilderBid.defaultValue(),
    header,
    blobKzgCommitments: revealed.blobsBundle.commitments,
    value,
    pubkey: key.toPublicKey().toBytes(),
  }
  return { message, signature: signer.sign(builderSigningRoot(ssz[fork].BuilderBid.hashTreeRoot(message))).toBytes() }
}

/** Registrations whose signatures are random bytes, since only relays check them. */
export function makeRegistrations(count) {
  const all = seededBytes(164 * count)
  return Array.from({ length: count }, (_, at) => {
    const random = all.subarray(164 * at, 164 * (at + 1))
    const message = { feeRecipient: random.subarray(0, 20), gasLimit: 30_000_000 + at, timestamp: 1_700_000_000 }
    return { message: { ...message, pubkey: random.subarray(20, 68) }, signature: random.subarray(68) }
  })
}

/** By hand, as Lodestar's own would take a Keccak for each address's mixed case. */
export const registrationsAsJson = (registrations) =>
  registrations.map(({ message, signature }) => ({
    message: {
      fee_recipient: hex(message.feeRecipient),
      gas_limit: String(message.gasLimit),
      timestamp: String(message.timestamp),
      pubkey: hex(message.pubkey),
    },
    signature: hex(signature),
  }))
