import { setTimeout as sleep } from 'node:timers/promises'
import type { NodeClient } from 'redoubt/ethereum'
import type { Hex, Log } from 'redoubt/module'
import { reasonOf } from 'redoubt/module'
import { readTransaction } from './bundle.js'
import type { Intake } from './intake.js'

const POLL_MS = 100
const RETRY_MS = 1000

/** Takes in the node's new pending transactions, by a filter, which works over every transport. */
export async function followMempool(node: NodeClient, intake: Intake, log: Log): Promise<never> {
  const take = async (hash: Hex): Promise<unknown> =>
    intake.addTransaction(readTransaction(await node.call('eth_getRawTransactionByHash', hash), 'raw'))
  for (let complaint: string | undefined; ; await sleep(RETRY_MS)) {
    try {
      const filter = await node.call<Hex>('eth_newPendingTransactionFilter')
      for (complaint = undefined; ; await sleep(POLL_MS)) {
        // One that has gone, or that the pool refuses, is no loss.
        for (const hash of await node.call<Hex[]>('eth_getFilterChanges', filter)) take(hash).catch(() => {})
      }
    } catch (error) {
      if (reasonOf(error) !== complaint) log.warn(`The mempool is not being read. ${reasonOf(error)}`)
      complaint = reasonOf(error)
    }
  }
}
