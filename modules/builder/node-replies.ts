// What the builder reads from its node, beyond what `ExecutionClient` has methods for.
import { type EngineEnvelope, hexSchema } from 'redoubt/ethereum'
import type { Hex, Schema } from 'redoubt/module'
import * as z from 'zod'

const HEX = /^0x[0-9a-fA-F]*$/

/** Neither copied nor changed, since a block's transactions and blobs are megabytes. */
export const rawHex = z.custom<Hex>(
  (text) => typeof text === 'string' && HEX.test(text),
  'must be hex, starting with 0x',
)

export const quantitySchema = rawHex
  .refine((text) => text.length > 2, 'must be a number')
  .transform((text) => BigInt(text))

const hexList = z.array(rawHex)

const forkConfig = z.object({
  activationTime: z.coerce.number(),
  blobSchedule: z.object({ max: z.coerce.number(), baseFeeUpdateFraction: z.coerce.number() }).nullish(),
})

/** EIP-7910's `eth_config`. */
export const configSchema = z.object({ current: forkConfig.nullish(), next: forkConfig.nullish() }).nullish()

/** `testing_buildBlockV1`. A payload's unknown fields stay, so that `fromEnvelope` can refuse a later fork's block. */
export const envelopeSchema: Schema<EngineEnvelope> = z.object({
  executionPayload: z.looseObject({
    parentHash: rawHex,
    feeRecipient: rawHex,
    stateRoot: rawHex,
    receiptsRoot: rawHex,
    logsBloom: rawHex,
    prevRandao: rawHex,
    blockNumber: rawHex,
    gasLimit: rawHex,
    gasUsed: rawHex,
    timestamp: rawHex,
    extraData: rawHex,
    baseFeePerGas: rawHex,
    blockHash: rawHex,
    blobGasUsed: rawHex,
    excessBlobGas: rawHex,
    transactions: hexList,
    withdrawals: z.array(z.object({ index: rawHex, validatorIndex: rawHex, address: rawHex, amount: rawHex })),
  }),
  blockValue: rawHex,
  blobsBundle: z.object({ commitments: hexList, proofs: hexList, blobs: hexList }),
  executionRequests: hexList,
})

/** `eth_getLogs`. */
export const logsSchema = z.array(
  z.object({
    address: hexSchema(20),
    topics: z.array(hexSchema(32)),
    data: rawHex,
    blockNumber: quantitySchema,
    blockHash: hexSchema(32),
  }),
)
