// `eth_call` and `eth_estimateGas`.

import { LRUCache } from 'lru-cache'
import { type Hex, RPC_CODES, RpcError, readParam } from 'redoubt/module'
import * as z from 'zod'
import { fromHex, toHex } from '../../../base/bytes.js'
import { hexSchema } from '../../../base/hex-schema.js'
import { recoverAuthority } from '../../../ethereum/execution/transactions.js'
import { FORKS } from '../../../ethereum/forks/forks.js'
import { toQuantity, ZERO_ADDRESS } from '../../../ethereum/hex.js'
import { type ExecutionResult, Executor, type Outcome } from '../../../modules/builder/evm/executor.js'
import { revertReason } from '../../../modules/builder/evm/revert-reason.js'
import { NO_CODE, State } from '../../../modules/builder/evm/state.js'
import type { Chain } from '../chain.js'
import { type Methods, quantity, requireBlock } from './params.js'

const REVERTED = 3
const CACHED_CALL_CHARACTERS = 2 ** 20

const callSchema = z.object({
  from: hexSchema(20).nullish(),
  to: hexSchema(20).nullish(),
  data: hexSchema().nullish(),
  input: hexSchema().nullish(),
  value: quantity.nullish(),
  gas: quantity.nullish(),
  accessList: z.array(z.object({ address: hexSchema(20), storageKeys: z.array(hexSchema(32)) })).nullish(),
  blobVersionedHashes: z.array(hexSchema(32)).nullish(),
  authorizationList: z
    .array(
      z.object({
        chainId: quantity,
        address: hexSchema(20),
        nonce: quantity,
        yParity: quantity.default(0n),
        r: quantity.default(0n),
        s: quantity.default(0n),
      }),
    )
    .nullish(),
})

function succeeded(outcome: Outcome): ExecutionResult {
  if ('invalid' in outcome) throw new RpcError(RPC_CODES.refused, `the transaction ${outcome.invalid}`)
  if (outcome.error === undefined) return outcome
  if (outcome.error !== 'revert') throw new RpcError(RPC_CODES.refused, outcome.error)
  const reason = revertReason(outcome.output)
  throw new RpcError(REVERTED, `execution reverted${reason ? `: ${reason}` : ''}`, toHex(outcome.output))
}

export function callMethods(chain: Chain): Methods {
  const idle: Executor[] = []
  /** Gives `work` a function that runs the call with some gas. As on other nodes, gas costs nothing here. */
  async function withCall<Result>(
    [given, name]: unknown[],
    work: (run: (gas: bigint) => Promise<Outcome>, most: bigint) => Promise<Result>,
  ): Promise<Result> {
    const call = readParam(callSchema, given)
    const block = requireBlock(chain, name)
    const env = { ...chain.envOf(block), baseFee: 0n, blobBaseFee: 0n }
    const executor = idle.pop() ?? (await Executor.create(chain.id, chain.fork))
    const from = call.from ?? ZERO_ADDRESS
    const run = async (gasLimit: bigint): Promise<Outcome> => {
      const state = new State(chain.stateAfter(block))
      const sender = await state.account(from)
      // A call may come from a contract.
      if (from !== call.to) state.set(from, { ...sender, code: NO_CODE })
      return executor.run(state, env, {
        from,
        to: call.to ?? undefined,
        nonce: sender.nonce,
        value: call.value ?? 0n,
        gasLimit,
        maxFee: 0n,
        maxTip: 0n,
        data: fromHex(call.input ?? call.data ?? '0x'),
        blobHashes: call.blobVersionedHashes ?? undefined,
        accessList: call.accessList?.map(({ address, storageKeys }) => [address, storageKeys] as const),
        authorizations: call.authorizationList?.map((each) => ({ ...each, authority: recoverAuthority(each) })),
      })
    }
    const mostGas = BigInt(FORKS.fulu.limits.gas)
    return work(run, call.gas && call.gas < mostGas ? call.gas : mostGas).finally(() => idle.push(executor))
  }

  // A call on one block always gives the same, and modules ask the same ones several times a second.
  const outputs = new LRUCache<string, Hex>({
    maxSize: CACHED_CALL_CHARACTERS,
    sizeCalculation: (output, key) => output.length + key.length,
  })

  return {
    async eth_call(params) {
      const key = requireBlock(chain, params[1]).hash + JSON.stringify(params[0])
      const output =
        outputs.get(key) ?? (await withCall(params, async (run, most) => toHex(succeeded(await run(most)).output)))
      outputs.set(key, output)
      return output
    },
    eth_estimateGas: (params) =>
      withCall(params, async (run, most) => {
        const { gasUsed } = succeeded(await run(most))
        // Each try is dear, so it goes up in steps of a sixteenth and does not narrow down.
        for (let gas = gasUsed; gas < most; gas += gas / 16n) {
          const outcome = await run(gas)
          if (!('invalid' in outcome) && outcome.error === undefined) return toQuantity(gas)
        }
        return toQuantity(most)
      }),
  }
}
