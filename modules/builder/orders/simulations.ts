// Runs a sender's transactions after a block of the chain, apart from the block that is being built.
import type { ExecutionBlock } from 'redoubt/ethereum'
import { type Hex, RPC_CODES, RpcError, readParam } from 'redoubt/module'
import type { AssertionSet } from '../assertions/assertion-set.js'
import type { AssertionRegistry } from '../assertions/registry.js'
import type { ChainView } from '../chain-view.js'
import type { BlockEnv } from '../evm/executor.js'
import type { NextBlock } from '../next-block.js'
import { callSchema, invalid, readTransactions } from './bundle.js'
import type { EngineQueue } from './engine-queue.js'
import { bundleHashOf } from './identity.js'
import { checkTransaction } from './intake.js'

export type SimulationParts = {
  readonly view: ChainView
  readonly next: NextBlock
  readonly queue: EngineQueue
  readonly registry: AssertionRegistry | undefined
  coinbase(): Hex
}

type Simulation = {
  readonly parent: ExecutionBlock
  readonly env: BlockEnv
  readonly assertionSet: AssertionSet | undefined
}

/** The assertions are the head's, whichever the block. */
export async function simulationAfter(
  { view, registry, coinbase }: Pick<SimulationParts, 'view' | 'registry' | 'coinbase'>,
  name: bigint | 'latest',
  timestamp?: bigint,
): Promise<Simulation> {
  const parent = await view.block(name)
  if (!parent) throw invalid('stateBlockNumber', 'the node has no such block')
  const env = await view.likelyEnvAfter(parent, coinbase(), timestamp)
  if (!registry) return { parent, env, assertionSet: undefined }
  const head = name === 'latest' ? parent : await view.block('latest')
  return { parent, env, assertionSet: await registry.after(head ?? parent) }
}

/** `eth_callBundle`. Fees are those of the block after the state's, which is the one that the bundle is for. */
export async function simulateBundle(parts: SimulationParts, param: unknown, signer: Hex): Promise<object> {
  const { view, next, queue } = parts
  const given = readParam(callSchema, param)
  const transactions = readTransactions(given.txs).map(({ transaction }) => transaction)
  const { fork } = next.target()
  for (const [at, transaction] of transactions.entries())
    checkTransaction(transaction, `txs[${at}]`, view.chain.id, fork)
  const name = typeof given.stateBlockNumber === 'bigint' ? given.stateBlockNumber : 'latest'
  return queue.run(signer, async (engine) => {
    const { parent, env, assertionSet } = await simulationAfter(parts, name, given.timestamp ?? undefined)
    const outcome = await engine.callBundle(
      { ...env, number: given.blockNumber || env.number },
      transactions,
      assertionSet,
    )
    if ('invalid' in outcome)
      throw new RpcError(RPC_CODES.refused, `txs[${outcome.at}]: the transaction ${outcome.invalid}`)
    const bundleHash = bundleHashOf(transactions.map(({ hash }) => hash))
    return { bundleHash, stateBlockNumber: Number(parent.number), ...outcome }
  })
}
