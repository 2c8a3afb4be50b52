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
  /** The slot that is being built. */
  const openSlot = async () =>
    Number((await (await fetch(`${net.endpoints.relay}/relay/v1/builder/validators`)).json())[0].slot)
  return {
    ...{ ...net, checks, gateway, openSlot },
    commit: async (slot, transaction, terms) =>
      gateway.commit({ slot, transaction: await transaction, slasher: SLASHER, ...terms }),
    outcome: (receipt) => checkCommitment(receipt, { rpcUrl: net.endpoints.rpc }),
    async rpc(method, params) {
      const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
      return (await attested(net.endpoints['gateway.api'], { method: 'POST', body })).json()
    },
    /** Ends the open slot, once its constraints are posted, the builder has tried `orders`, and the relay has its last bid. */
    async endSlot(...orders) {
      const slot = await openSlot()
      await eventually(async () => {
        const { count } = net.logs.find(({ msg, data }) => msg === 'Constraints posted' && data.slot === slot).data
        const statuses = await Promise.all(orders.map((order) => order.status()))
        const tried = statuses.map(({ status, reason }) => status !== 'pending' || reason !== undefined)
        expect(tried, `slot ${slot}: ${JSON.stringify(statuses)}`).not.toContain(false)
        const bid = net.logs.findLast(({ msg }) => msg === 'Bid').data
        expect([bid.slot, bid.constraints, bid.blockHash]).toEqual([slot, count, net.bestBid()?.hash])
      })
      const block = await net.propose()
      return { ...block, hashes: block.envelope.executionPayload.transactions.map((raw) => keccak256(raw)) }
    },
    close: () => Promise.all([gateway.close(), attested.close()]).then(net.close),
  }
}
