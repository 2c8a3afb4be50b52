import { nextBaseFee } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { RPC_CODES, RpcError, readParam } from 'redoubt/module'
import type { AssertionSet } from '../assertions/assertion-set.js'
import type { AssertionRegistry } from '../assertions/registry.js'
import type { Block, ChainView } from '../chain-view.js'
import type { BlockEnv } from '../evm/executor.js'
import { callSchema, invalid, readTransactions } from './bundle.js'
import type { EngineQueue } from './engine-queue.js'
import { bundleHashOf } from './identity.js'
import { checkTransaction } from './intake.js'

export type SimulationParts = {
  readonly view: ChainView
  readonly queue: EngineQueue
  readonly registry: AssertionRegistry | undefined
  coinbase(): Hex
}

/** The assertions are the head's, whichever the block. */
export async function nextBlockAfter(
  { view, registry, coinbase }: SimulationParts,
  name: bigint | 'latest',
  at?: bigint | null,
): Promise<{ parent: Block; env: BlockEnv; assertionSet: AssertionSet | undefined }> {
  const parent = await view.block(name)
  if (!parent) throw invalid('stateBlockNumber', 'the node has no such block')
  const timestamp = at ?? parent.timestamp + BigInt(Math.ceil(view.chain.slotSeconds))
  const { env } = await view.envAfter(parent, {
    ...parent,
    timestamp,
    baseFee: nextBaseFee(parent),
    coinbase: coinbase(),
  })
  const assertionSet = await registry?.after((name !== 'latest' && (await view.block('latest'))) || parent)
  return { parent, env, assertionSet }
}

/** `eth_callBundle`. Fees are those of the block after the state's, which is the one that the bundle is for. */
export async function simulateBundle(parts: SimulationParts, param: unknown, signer: Hex): Promise<object> {
  const { view, queue } = parts
  const given = readParam(callSchema, param)
  const decoded = readTransactions(given.txs)
  for (const [at, each] of decoded.entries()) checkTransaction(each, `txs[${at}]`, view.chain.id, view.head)
  const transactions = decoded.map(({ transaction }) => transaction)
  const { parent, outcome } = await queue.run(signer, async (engine) => {
    const name = typeof given.stateBlockNumber === 'bigint' ? given.stateBlockNumber : 'latest'
    const { parent, env, assertionSet } = await nextBlockAfter(parts, name, given.timestamp)
    return {
      parent,
      outcome: await engine.callBundle({ ...env, number: given.blockNumber || env.number }, transactions, assertionSet),
    }
  })
  if ('invalid' in outcome)
    throw new RpcError(RPC_CODES.refused, `txs[${outcome.at}]: the transaction ${outcome.invalid}`)
  return {
    bundleHash: bundleHashOf(transactions.map(({ hash }) => hash)),
    stateBlockNumber: Number(parent.number),
    ...outcome,
  }
}
