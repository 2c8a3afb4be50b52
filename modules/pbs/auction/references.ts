// Asks the operator's own nodes what a bid must agree with, while the relays are being asked for bids.
import type { Hex } from 'redoubt/module'
import { reasonOf } from 'redoubt/module'
import * as z from 'zod'
import type { Sidecar } from '../sidecar.js'
import type { ParentBlock, References } from './bid-checks.js'

/** How long after its start an auction that has its bids goes on waiting for the nodes. */
export const NODE_PATIENCE_MS = 250

const quantity = z.union([z.string(), z.number()]).transform(Number).pipe(z.int())
const parentSchema = z.object({ number: quantity, gasLimit: quantity })

export type Lookups = {
  /** Filled in as the answers come. */
  readonly references: References
  /** By node, why there is no answer. */
  readonly missing: Map<keyof References, string>
  readonly settled: Promise<unknown>
}

export function lookUp(sidecar: Sidecar, slot: number, parentHash: Hex, timeoutMs: number): Lookups {
  const { settings, beacon } = sidecar
  const references: References = {}
  const missing: Lookups['missing'] = new Map()
  const keep = async <Node extends keyof References>(node: Node, answer: Promise<References[Node]>): Promise<void> => {
    missing.set(node, 'it did not answer in time')
    try {
      references[node] = await answer
      missing.delete(node)
    } catch (error) {
      missing.set(node, reasonOf(error))
    }
  }
  const settled = Promise.all([
    beacon && keep('beacon', beacon.attributes(slot, parentHash)),
    settings.extra_validation_enabled && keep('parent', parentBlock(sidecar, parentHash, timeoutMs)),
  ])
  return { references, missing, settled }
}

async function parentBlock({ client, settings }: Sidecar, hash: Hex, timeoutMs: number): Promise<ParentBlock> {
  const node = client.jsonRpc(String(settings.rpc_url), { name: 'it', timeoutMs })
  const answer = await node.call('eth_getBlockByHash', hash, false)
  const { data: block } = parentSchema.safeParse(answer)
  if (!block) throw new Error('it does not have the parent block')
  return block
}
