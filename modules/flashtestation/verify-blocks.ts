import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError, type Hex } from 'redoubt/attestation'
import {
  type BlockName,
  type BlockOptions,
  BlockRefusal,
  checkBlock,
  checkerFor,
  findBlock,
  type VerifiedBlock,
} from './verify-block.js'

const POLL_MS = 500
const DEEPEST_REORG = 64n

export type RangeOptions = BlockOptions & {
  readonly from: BlockName
  /** Left out, it follows the head, and checks a block again when a reorganisation replaces it. */
  readonly to?: BlockName | undefined
  readonly signal?: AbortSignal | undefined
}

/**
 * The verdict on each block of a range. It throws only when it cannot check.
 *
 * @example
 * for await (const verdict of verifyBlocks({ rpcUrl, workloadId, from: 'latest' })) {
 *   if (verdict instanceof BlockRefusal) console.error(verdict.message)
 * }
 */
export async function* verifyBlocks({
  from,
  to,
  signal,
  ...options
}: RangeOptions): AsyncIterable<VerifiedBlock | BlockRefusal> {
  const checker = await checkerFor(options)
  const find = (name: BlockName) => findBlock(checker.client, name)
  const checked = new Map<bigint, Hex>()
  let next = (await find(from)).number
  do {
    const last = (await find(to ?? 'latest')).number
    if (to !== undefined && last < next)
      throw new CodedError('OPTION_INVALID', `The range ends at ${last}, before its start at ${next}.`)
    while (checked.has(next - 1n) && (next - 1n > last || checked.get(next - 1n) !== (await find(next - 1n)).hash))
      next--
    for (; next <= last && !signal?.aborted; next++) {
      const verdict = await checkBlock(checker, next).catch((error: unknown) =>
        error instanceof BlockRefusal ? error : Promise.reject(error),
      )
      checked.set(next, verdict instanceof BlockRefusal ? verdict.block.hash : verdict.hash)
      checked.delete(next - DEEPEST_REORG)
      yield verdict
    }
  } while (to === undefined && (await sleep(POLL_MS, true, { signal }).catch(() => false)))
}
