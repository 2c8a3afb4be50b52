// The node turns a list of transactions into a block, and the result is held against the simulation.

import type { EngineAttributes, EngineEnvelope, ExecutionClient } from 'redoubt/ethereum'
import { CodedError, codeOf, type Hex, toHex } from 'redoubt/module'
import type { BuiltBlock, BuiltTransaction } from '../engine/block-assembler.js'
import { envelopeSchema } from '../node-replies.js'

export type Sealer = (transactions: readonly Uint8Array[]) => Promise<EngineEnvelope>

export function sealerFor(
  node: ExecutionClient,
  parentHash: Hex,
  attributes: EngineAttributes,
  extraData: string,
): Sealer {
  return (list) =>
    node.read(
      envelopeSchema,
      'testing_buildBlockV1',
      parentHash,
      attributes,
      list.map(toHex),
      toHex(Buffer.from(extraData)),
    )
}

/** Throws unless the node's block is the one that was simulated. `empty` is its block of no transactions. */
export function checkSealed(
  { executionPayload: payload, blockValue }: EngineEnvelope,
  block: BuiltBlock,
  empty: EngineEnvelope,
): void {
  const { transactions, tips, logsBloom } = block
  const header = [
    'parentHash',
    'feeRecipient',
    'prevRandao',
    'blockNumber',
    'gasLimit',
    'timestamp',
    'baseFeePerGas',
    'excessBlobGas',
  ] as const
  const agreements = {
    transactions: payload.transactions.join() === transactions.map(({ raw }) => toHex(raw)).join(),
    gasUsed: BigInt(payload.gasUsed) === (transactions.at(-1)?.gas ?? 0n),
    tips: BigInt(blockValue) === tips,
    logsBloom: payload.logsBloom === logsBloom,
    ...Object.fromEntries(header.map((field) => [field, payload[field] === empty.executionPayload[field]])),
  }
  const differences = Object.entries(agreements).flatMap(([field, agrees]) => (agrees ? [] : field))
  if (differences.length > 0)
    throw new CodedError('SEAL_MISMATCH', `The node's block differs from the simulation in ${differences.join(', ')}.`)
}

/** The first transaction that the node refuses, or runs with other gas, found by halving. Undefined if none is to blame. */
export async function findCulprit(
  transactions: readonly BuiltTransaction[],
  seal: (list: readonly BuiltTransaction[]) => Promise<EngineEnvelope>,
): Promise<BuiltTransaction | undefined> {
  const agrees = (count: number): Promise<boolean> =>
    seal(transactions.slice(0, count)).then(
      ({ executionPayload }) => BigInt(executionPayload.gasUsed) === (transactions[count - 1]?.gas ?? 0n),
      (error: unknown) => (codeOf(error) === 'NODE_REFUSED' ? false : Promise.reject(error)),
    )
  let good = 0
  let bad = transactions.length
  while (bad - good > 1) {
    const middle = (good + bad) >> 1
    if (await agrees(middle)) good = middle
    else bad = middle
  }
  // The node refuses everything once its head has moved on, and that is no order's fault.
  return (await agrees(good)) && !(await agrees(bad)) ? transactions[bad - 1] : undefined
}
