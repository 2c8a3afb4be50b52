import { setTimeout as sleep } from 'node:timers/promises'
import { type ExecutionClient, hexSchema } from 'redoubt/ethereum'
import { type Hex, type Log, logOnce, reasonOf } from 'redoubt/module'
import * as z from 'zod'
import { readTransaction } from './bundle.js'
import type { Intake } from './intake.js'

const POLL_MS = 100
const RETRY_MS = 1000

const filterSchema = z.union([z.string(), z.number()])
const hashesSchema = z.array(hexSchema(32))

/** Takes in the node's new pending transactions, by a filter, which works over every transport. */
export async function followMempool(node: ExecutionClient, intake: Intake, log: Log): Promise<never> {
  const outage = logOnce((problem) => log.warn(`The mempool is not being read. ${problem}`))
  const take = async (hash: Hex): Promise<unknown> =>
    intake.addTransaction(readTransaction(await node.call('eth_getRawTransactionByHash', hash), 'raw'))
  for (; ; await sleep(RETRY_MS)) {
    try {
      const filter = await node.read(filterSchema, 'eth_newPendingTransactionFilter')
      outage.clear()
      for (; ; await sleep(POLL_MS)) {
        // One that has gone, or that the pool refuses, is no loss.
        for (const hash of await node.read(hashesSchema, 'eth_getFilterChanges', filter)) take(hash).catch(() => {})
      }
    } catch (error) {
      outage.report(reasonOf(error))
    }
  }
}
