// A devnet with the gateway, whose slots end by hand.
import { readFileSync } from 'node:fs'
import { createAttestedFetch } from 'redoubt/attestation'
import { checkCommitment, connectGateway } from 'redoubt/commitments'
import { keccak256 } from 'viem'
import { expect } from 'vitest'
import { openDevnet } from './devnet.js'
import { eventually } from './enclaves.js'
import { SLASHER } from './fabric.js'

export async function openGatewayNet({ gateway: settings = true, ...options } = {}) {
  const net = await openDevnet({
    gateway: settings,
    pbsSettings: { constraints: { delegator: 'delegator', signer: 'validators' } },
    ...options,
  })
  const checks = { workloadId: net.workloadId, trustRoot: readFileSync(net.trustRoot) }
  const gateway = await connectGateway(net.endpoints['gateway.api'], checks)
  const attested = createAttestedFetch(checks)
  const atRelay = async (path) => (await fetch(net.endpoints.relay + path)).json()
  /** The slot that is being built. */
  const openSlot = async () => Number((await atRelay('/relay/v1/builder/validators'))[0].slot)
  return {
    ...net,
    checks,
    gateway,
    openSlot,
    commit: async (slot, transaction, terms) =>
      gateway.commit({ slot, transaction: await transaction, slasher: SLASHER, ...terms }),
    outcome: (receipt) => checkCommitment(receipt, { rpcUrl: net.endpoints.rpc }),
    async rpc(method, params) {
      const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
      return (await attested(net.endpoints['gateway.api'], { method: 'POST', body })).json()
    },
    /** Ends the open slot, once its constraints are posted, the builder has tried `orders`, and the relay has a bid that keeps them. */
    async endSlot(...orders) {
      const slot = await openSlot()
      await eventually(async () => expect(await atRelay(`/constraints/v0/relay/constraints/${slot}`)).toHaveLength(1))
      await net.untilBid(...orders)
      const block = await net.propose()
      return { ...block, hashes: block.envelope.executionPayload.transactions.map((raw) => keccak256(raw)) }
    },
    close: () => Promise.all([gateway.close(), attested.close()]).then(net.close),
  }
}
