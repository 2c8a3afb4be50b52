import { WireFormat } from '@lodestar/api'
import { getClient } from '@lodestar/api/builder'
import { createChainForkConfig } from '@lodestar/config'
import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import {
  bytes,
  hex,
  makeBlock,
  makeRegistrations,
  PARENT_HASH,
  PROPOSER,
  SLOTS,
} from '../../../support/builder-messages.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { JSON_TYPE, SSZ, startRelay } from '../../../support/relays.js'

const config = createChainForkConfig({
  ALTAIR_FORK_EPOCH: 0,
  BELLATRIX_FORK_EPOCH: 0,
  CAPELLA_FORK_EPOCH: 0,
  DENEB_FORK_EPOCH: 1,
  ELECTRA_FORK_EPOCH: 2,
  FULU_FORK_EPOCH: 3,
})
const Registration = ssz.bellatrix.SignedValidatorRegistrationV1

test.each([
  ['JSON', 'JSON'],
  ['JSON', 'SSZ'],
  ['SSZ', 'JSON'],
  ['SSZ', 'SSZ'],
])(
  "Lodestar's client registers, bids and reveals in %s in every fork, with a relay that speaks %s",
  async (own, theirs) => {
    const relay = await startRelay({ speaksSsz: theirs === 'SSZ' })
    const pbs = await runPbs({ relay })
    const wire = own === 'SSZ' ? WireFormat.ssz : WireFormat.json
    const init = { requestWireFormat: wire, responseWireFormat: wire }
    const api = getClient({ baseUrl: pbs.url }, { config })
    const relayType = theirs === 'SSZ' ? SSZ : JSON_TYPE
    ;(await api.status()).assertOk()

    const registrations = makeRegistrations(3)
    ;(await api.registerValidator({ registrations }, init)).assertOk()
    const { body, headers } = relay.seen.validators.at(-1)
    expect(headers['content-type']).toBe(relayType)
    if (theirs === 'SSZ') expect(body).toEqual(Buffer.concat(registrations.map((each) => Registration.serialize(each))))
    else
      expect(
        JSON.parse(body).map((each, at) => Registration.equals(Registration.fromJson(each), registrations[at])),
      ).toEqual([true, true, true])

    for (const fork of ['deneb', 'electra', 'fulu']) {
      const block = makeBlock(SLOTS[fork])
      const types = ssz[fork]
      relay.offer(block, 5n)
      const bid = await api.getHeader(
        { slot: block.slot, parentHash: bytes(PARENT_HASH), proposerPubkey: bytes(PROPOSER) },
        init,
      )
      expect([bid.wireFormat(), bid.meta().version]).toEqual([wire, fork])
      expect(hex(types.SignedBuilderBid.serialize(bid.value()))).toBe(hex(types.SignedBuilderBid.serialize(relay.bid)))

      const signedBlindedBlock = { data: block.blinded }
      const payload = await api.submitBlindedBlock({ signedBlindedBlock }, init)
      expect([payload.wireFormat(), payload.meta().version]).toEqual([wire, fork])
      expect(types.ExecutionPayloadAndBlobsBundle.equals(payload.value(), block.revealed)).toBe(true)
      expect((await api.submitBlindedBlockV2({ signedBlindedBlock }, init)).status).toBe(202)

      for (const sent of relay.seen.blinded_blocks.splice(0)) {
        const Block = types.SignedBlindedBeaconBlock
        expect(sent.headers).toMatchObject({ 'content-type': relayType, 'eth-consensus-version': fork })
        const decoded = theirs === 'SSZ' ? Block.deserialize(sent.body) : Block.fromJson(JSON.parse(sent.body))
        expect(Block.equals(decoded, block.blinded)).toBe(true)
      }
    }
  },
)
