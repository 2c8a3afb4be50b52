// What the contracts' owner does on a devnet whose slots end by hand.
import { encodeFunctionData, parseAbi } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { expect } from 'vitest'
import { eventually } from '../../../support/enclaves.js'

/** Ends slots until something holds. */
export const proposeUntil = (net, check) => eventually(() => net.propose().then(check))

export async function asOwner(net, ...calls) {
  const owner = privateKeyToAccount(net.owner.privateKey)
  const txs = calls.map(([to, abi, functionName, ...args], ahead) =>
    net.tx(owner, { to, data: encodeFunctionData({ abi, functionName, args }), gas: 2_000_000n, ahead }),
  )
  const hashes = []
  for (const serializedTransaction of await Promise.all(txs))
    hashes.push(await net.node.sendRawTransaction({ serializedTransaction }))
  await proposeUntil(net, async () => {
    for (const hash of hashes) expect((await net.node.getTransactionReceipt({ hash })).status).toBe('success')
  })
}

export function dropWorkload(net) {
  const abi = parseAbi(['function removeWorkloadFromPolicy(bytes32)'])
  return asOwner(net, [net.contracts.policy, abi, 'removeWorkloadFromPolicy', net.workloadId])
}
