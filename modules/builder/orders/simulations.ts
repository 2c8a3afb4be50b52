import type { Hex } from 'redoubt/module'
import { nextBaseFee } from '../../ethereum/fees.js'
import { RPC_CODES, RpcError, readParam } from '../../ethereum/json-rpc/server.js'
import type { ChainView } from '../chain-view.js'
import { callSchema, invalid, readTransactions } from './bundle.js'
import type { EngineQueue } from './engine-queue.js'
import { bundleHashOf } from './identity.js'
import { checkTransaction } from './intake.js'

export type SimulationParts = { readonly view: ChainView; readonly queue: EngineQueue; coinbase(): Hex }

/** `eth_callBundle`. Fees are those of the block after the state's, which is the one that the bundle is for. */
export async function simulateBundle(
  { view, queue, coinbase }: SimulationParts,
  param: unknown,
  signer: Hex,
): Promise<object> {
  const given = readParam(callSchema, param)
  const decoded = readTransactions(given.txs)
  for (const [at, each] of decoded.entries()) checkTransaction(each, `txs[${at}]`, view.chain.id, view.head)
  const transactions = decoded.map(({ transaction }) => transaction)
  const { parent, outcome } = await queue.run(signer, async (engine) => {
    const parent = await view.block(typeof given.stateBlockNumber === 'bigint' ? given.stateBlockNumber : 'latest')
    if (!parent) throw invalid('stateBlockNumber', 'the node has no such block')
    const timestamp = given.timestamp ?? parent.timestamp + BigInt(Math.ceil(view.chain.slotSeconds))
    const { env } = await view.envAfter(parent, {
      ...parent,
      timestamp,
      baseFee: nextBaseFee(parent),
      coinbase: coinbase(),
    })
    return {
      parent,
      outcome: await engine.callBundle({ ...env, number: given.blockNumber || env.number }, transactions),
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
