import { setTimeout as sleep } from 'node:timers/promises'
import type { ExecutionBlock, ExecutionClient } from 'redoubt/ethereum'
import { CodedError, type Log, reasonOf } from 'redoubt/module'
import { isNodeFailure } from './node-failures.js'

const RETRY_MS = 1000

async function readHead(node: ExecutionClient, chainId: bigint): Promise<ExecutionBlock> {
  const [id, head] = await Promise.all([node.chainId(), node.block('latest')])
  if (id !== chainId) throw new CodedError('SETTINGS_INVALID', `The node is on chain ${id}; expected ${chainId}.`)
  if (!head) throw new CodedError('NODE_REFUSED', 'The node has no latest block.')
  return head
}

/** A node of another chain stops the start. One that is down may come back, and is waited for in the background. */
export async function connectToNode(
  node: ExecutionClient,
  chainId: bigint,
  log: Log,
  onHead: (head: ExecutionBlock) => Promise<void>,
): Promise<void> {
  const connect = async (): Promise<void> => onHead(await readHead(node, chainId))
  const retry = (error: unknown): void => {
    if (!isNodeFailure(error)) throw error
    void sleep(RETRY_MS).then(connect).catch(retry)
  }
  await connect().catch((error: unknown) => {
    retry(error)
    log.warn(`Orders are refused for now. ${reasonOf(error)}`)
  })
}
