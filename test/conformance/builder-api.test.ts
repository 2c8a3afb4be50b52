import { hash } from 'node:crypto'
import { gunzipSync } from 'node:zlib'
import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { ssz } from '@lodestar/types'
import { describe, expect, test } from 'vitest'
import { bidTraceRoot } from '../../ethereum/consensus/bid-trace.js'
import { BUILDER_FORKS, bidTraceOf } from '../../ethereum/consensus/builder-types.js'
import { signingDomain, signingRoot } from '../../ethereum/consensus/signing.js'
import { partialChainSchema } from '../../ethereum/forks/chain-schema.js'
import { readBlindedBlock } from '../../modules/pbs/reveal/blinded-block.js'
import { blind, bytes, hex, PROPOSER } from '../support/builder-messages.js'
import { startPbs } from '../support/pbs-enclave.js'
import { JSON_TYPE, SSZ, startRelay } from '../support/relays.js'
import { readVector, readVectorJson } from './vectors.js'

const { entries, pairs } = readVectorJson('builder-api', 'index.json')
const KINDS = [
  'signed builder bid',
  'validator registrations',
  'signed blinded block',
  'payload and blobs bundle',
  'builder block submission',
  'builder preferences request',
]
const casesOf = (kind) =>
  entries
    .filter((entry) => entry.kind === KINDS[kind])
    .flatMap(({ files, expected }) => files.map((file) => [file, expected]))
const sha256 = (data) => `0x${hash('sha256', new Uint8Array(data))}`
const NEVER_LATE = { late_in_slot_time_ms: Number.MAX_SAFE_INTEGER }

/** A file's content type and bytes. For JSON also its data, without the wrappers that some files have. */
function load(file) {
  const stored = readVector('builder-api', file)
  const body = file.endsWith('.gz') ? gunzipSync(stored) : stored
  // One SSZ file is stored as hex.
  const [, digits] = /^(?:0x)?([0-9a-f]+)\s*$/.exec(body.toString('latin1')) ?? []
  if (file.includes('.ssz')) return { type: SSZ, body: digits ? Buffer.from(digits, 'hex') : body }
  const json = JSON.parse(body)
  const data = (json.value ?? json).data ?? json.value ?? json
  return { type: JSON_TYPE, data, body: Buffer.from(JSON.stringify(data)) }
}

const decode = (type, { data, body }) => (data ? type.fromJson(data) : type.deserialize(body))

/** A route that answers with a vector, as a relay would. */
const serving =
  ({ type, data, body }, version) =>
  (_, response) =>
    response
      .writeHead(200, { 'content-type': type, 'eth-consensus-version': version })
      .end(data ? JSON.stringify({ version, data }) : body)

/** A chain that is in one fork from its start. */
const chainIn = (fork, rest) => {
  const next = { deneb: 'electra', electra: 'fulu', fulu: 'gloas' }[fork]
  return { genesis_fork_version: '0x00000000', [`${fork}_fork_slot`]: 0, [`${next}_fork_slot`]: 2 ** 40, ...rest }
}

function checkSignature(messageRoot, pubkey, signature, expected) {
  const verifies = (forkVersion) => {
    const root = signingRoot(
      messageRoot,
      signingDomain(partialChainSchema.parse({ genesis_fork_version: forkVersion }), 'builder'),
    )
    if (expected.signing_root) expect(hex(root)).toBe(expected.signing_root)
    try {
      return verify(root, PublicKey.fromBytes(pubkey), Signature.fromBytes(signature), true, true)
    } catch {
      return false
    }
  }
  expect(verifies(expected.genesis_fork_version ?? '0x10000038')).toBe(expected.verifies)
}

test('every kind of case is covered here', () => {
  expect(new Set(entries.map(({ kind }) => kind))).toEqual(new Set(KINDS))
})

describe('through a running module', () => {
  test.each(casesOf(0))(
    'the bid %s is served unchanged if its signature holds, and dropped if not',
    async (file, expected) => {
      const { fork, signature, slot = 0 } = expected
      const { bid, signedBid } = BUILDER_FORKS.get(fork)
      const { message, signature: signed } = decode(signedBid, load(file))
      expect(hex(bid.hashTreeRoot(message))).toBe(expected.message_root)
      checkSignature(bid.hashTreeRoot(message), message.pubkey, signed, signature)

      const genesis = {
        genesis_fork_version: signature.genesis_fork_version ?? '0x01017000',
        genesis_time_secs: expected.timestamp - 12 * slot,
      }
      const chain = signature.network === 'holesky' && slot ? 'holesky' : chainIn(fork, genesis)
      const { host } = await startRelay({ header: serving(load(file), fork) })
      const relay = { url: `http://${expected.pubkey}@${host}` }
      const ask = (pbs, accept) => pbs.header(slot, { parentHash: expected.parent_hash, accept })
      let pbs = await startPbs({ relay }, { chain, ...NEVER_LATE })
      if (!signature.verifies) {
        expect([(await ask(pbs, SSZ)).status, await pbs.outcomes(slot)]).toEqual([204, { relay: 'signature' }])
        pbs = await startPbs({ relay }, { chain, ...NEVER_LATE, skip_sigverify: true })
      }
      expect(sha256(await (await ask(pbs, SSZ)).arrayBuffer())).toBe(expected.ssz_sha256)
      expect(await (await ask(pbs, JSON_TYPE)).json()).toMatchObject({
        version: fork,
        data: { message: { value: expected.value_wei, header: { block_hash: expected.block_hash } } },
      })
    },
  )

  test.each(casesOf(1))(
    'the registrations %s reach a relay with their signatures as they were',
    async (file, expected) => {
      const relay = await startRelay()
      const { type, body } = load(file)
      expect((await (await startPbs({ relay })).register(body, type)).status).toBe(200)
      const [{ body: rows }] = relay.seen.validators
      expect([rows.length / 180, sha256(rows)]).toEqual([expected.count, expected.ssz_sha256])
      for (let at = 0; at < expected.count; at++) {
        const { message, signature } = ssz.bellatrix.SignedValidatorRegistrationV1.deserialize(
          rows.subarray(at * 180, at * 180 + 180),
        )
        const root = ssz.bellatrix.ValidatorRegistrationV1.hashTreeRoot(message)
        if (at === 0) expect(hex(root)).toBe(expected.first.message_root)
        const outcome = { verifies: expected.verifying > 0, ...(at > 0 && { signing_root: undefined }) }
        checkSignature(root, message.pubkey, signature, { ...expected.first.signature, ...outcome })
      }
    },
  )

  /** Sends a block to a module whose relay takes only SSZ, and reveals `payload`. */
  async function submit(fork, block, payload) {
    const relay = await startRelay({
      blinded_blocks(request, response) {
        if (request.headers['content-type'] !== SSZ || !payload) return response.writeHead(415).end()
        serving(payload, fork)(request, response)
      },
    })
    const { url } = await startPbs({ relay }, { chain: chainIn(fork) })
    const headers = { 'content-type': block.type, 'eth-consensus-version': fork, accept: SSZ }
    const response = await fetch(`${url}/eth/v1/builder/blinded_blocks`, { method: 'POST', headers, body: block.body })
    return { response, forwarded: relay.seen.blinded_blocks.at(-1).body }
  }

  const blockFor = (fork, revealed) => ({
    type: SSZ,
    body: ssz[fork].SignedBlindedBeaconBlock.serialize(blind(fork, 1, revealed).blinded),
  })

  function checkPayload(fork, { executionPayload: payload, blobsBundle: { blobs, proofs } }, expected) {
    expect(expected).toMatchObject({
      payload_root: hex(BUILDER_FORKS.get(fork).payload.hashTreeRoot(payload)),
      block_hash: hex(payload.blockHash),
      transactions: payload.transactions.length,
      blobs: blobs.length,
      proofs: proofs.length,
    })
  }

  test.each(casesOf(2))('the block %s reaches a relay as its known SSZ', async (file, expected) => {
    const block = load(file)
    expect(sha256((await submit(expected.fork, block)).forwarded)).toBe(expected.ssz_sha256)
    const chain = partialChainSchema.parse(expected.network === 'holesky' ? 'holesky' : chainIn(expected.fork))
    const { slot, fork, signed, blockHash } = readBlindedBlock(chain, block.body, block.data ? 'json' : 'ssz')
    const { executionPayloadHeader, blobKzgCommitments } = signed.message.body
    const blockRoot = fork.blindedBlock.hashTreeRoot(signed.message)
    expect(expected).toMatchObject({
      slot,
      fork: fork.name,
      block_hash: blockHash,
      block_root: hex(blockRoot),
      payload_root: hex(fork.header.hashTreeRoot(executionPayloadHeader)),
      blob_commitments: blobKzgCommitments.length,
    })
    const { verifies, domain, proposer_pubkey } = expected.signature
    if (verifies === false) expect(() => Signature.fromBytes(signed.signature, true)).toThrow()
    if (verifies)
      expect(
        verify(
          signingRoot(blockRoot, bytes(domain)),
          PublicKey.fromHex(proposer_pubkey),
          Signature.fromBytes(signed.signature),
        ),
      ).toBe(true)
  })

  test.each(casesOf(3))('the payload %s is revealed as its known SSZ', async (file, expected) => {
    const revealed = decode(ssz[expected.fork].ExecutionPayloadAndBlobsBundle, load(file))
    checkPayload(expected.fork, revealed, expected)
    const { response } = await submit(expected.fork, blockFor(expected.fork, revealed), load(file))
    expect(sha256(await response.arrayBuffer())).toBe(expected.ssz_sha256)
  })

  test.each(pairs)(
    '$blinded with $payload: $must',
    async ({ blinded, payload, must, block_hash_equal, commitments_equal }) => {
      const { response } = await submit(/deneb|electra/.exec(blinded)[0], load(blinded), load(payload))
      expect(response.status).toBe(must === 'accept' ? 200 : 502)
      if (!block_hash_equal) expect(await response.text()).toContain('its block hash is')
      if (commitments_equal === false) expect(await response.text()).toContain('is not the signed one')
    },
  )

  // A submission goes from a builder to a relay. The payload in it is what that relay later reveals.
  test.each(casesOf(4))(
    'the submission %s has its known roots, and its payload is revealed',
    async (file, expected) => {
      const { fork } = expected
      const types = ssz[fork]
      const Submission = BUILDER_FORKS.get(fork).submission
      const submission = decode(Submission, load(file))
      const { message, signature } = submission
      expect(expected).toMatchObject({
        ssz_sha256: sha256(Submission.serialize(submission)),
        bid_trace_root: hex(bidTraceRoot(bidTraceOf(submission))),
        slot: Number(message.slot),
        value_wei: String(message.value),
        builder_pubkey: hex(message.builderPubkey),
      })
      checkSignature(bidTraceRoot(bidTraceOf(submission)), message.builderPubkey, signature, expected.signature)
      checkPayload(fork, submission, expected)
      const body = types.ExecutionPayloadAndBlobsBundle.serialize(submission)
      const { response } = await submit(fork, blockFor(fork, submission), { type: SSZ, body })
      expect(sha256(await response.arrayBuffer())).toBe(sha256(body))
    },
  )

  test("Gloas's preferences agree in both encodings, and are refused as an unsupported fork", async () => {
    const [json, binary] = casesOf(5).map(([file]) => load(file))
    const Request = ssz.gloas.BuilderPreferencesRequest
    expect(hex(Request.serialize(decode(Request, json)))).toBe(hex(binary.body))
    const { url } = await startPbs({ relay: await startRelay() })
    for (const { type, body } of [json, binary]) {
      const response = await fetch(`${url}/eth/v1/builder/builder_preferences/${PROPOSER}`, {
        method: 'POST',
        headers: { 'content-type': type },
        body,
      })
      expect(await response.json()).toEqual({ code: 400, message: expect.stringContaining('belongs to gloas') })
    }
  })
})
