// CLVR (McLaughlin, Chemaya, Liu and Malkhi, arXiv 2408.02634) for one Uniswap V2 pool: each step takes the trade that
// leaves the log price nearest its starting value. Set config.pool to the pool's address.
import { type Candidate, orderingContract, type RankReply, type RankRequest } from 'redoubt/builder'
import { CodedError, defineModule } from 'redoubt/module'

const SWAP = '0xd78ad95fa46c994b6551d0da85fc275fe613ce37657fb8d5e3d130840159d822'
const SYNC = '0x1c411e9a96e071241c2f21f7726b17ae89e3cab4c78be50e062b03a9fffbbad1'
const AFTER_FEE = 0.997

type Pair = readonly [token0: number, token1: number]
/** What it pays in, and the reserves that it found. */
type Trade = { readonly paid: Pair; readonly reserves: Pair }

const wordsIn = (data: string): number[] => (data.slice(2).match(/.{64}/g) ?? []).map((word) => Number(`0x${word}`))

/** From the events of its run alone, so it may have come through any router. The pool syncs just before each swap. */
function tradesIn({ transactions }: Candidate, pool: string): Trade[] {
  const logs = transactions.flatMap((each) => each.logs).filter(({ address }) => address === pool)
  return logs.flatMap(({ topics, data }, at) => {
    const sync = logs[at - 1]
    if (topics[0] !== SWAP || sync?.topics[0] !== SYNC) return []
    const [in0 = 0, in1 = 0, out0 = 0, out1 = 0] = wordsIn(data)
    const [left0 = 0, left1 = 0] = wordsIn(sync.data)
    return { paid: [in0, in1], reserves: [left0 - in0 + out0, left1 - in1 + out1] } as const
  })
}

function after([x, y]: Pair, [in0, in1]: Pair): Pair {
  const out0 = (x * in1 * AFTER_FEE) / (y + in1 * AFTER_FEE)
  const out1 = (y * in0 * AFTER_FEE) / (x + in0 * AFTER_FEE)
  return [x + in0 - out0, y + in1 - out1]
}

const logPrice = ([x, y]: Pair): number => Math.log(y / x)

/**
 * Swaps come first, and then the other orders. A bundle with several would choose their order itself, and is vetoed, as is
 * an order that could hide one.
 */
export function rank({ orders }: RankRequest, pool: string): RankReply {
  const trades = orders.map((order) => tradesIn(order, pool.toLowerCase()))
  const scores = trades.map(({ length }, at): bigint | null => (length > 1 || !orders[at]?.hasAllLogs ? null : 0n))
  const left = trades.flatMap(([trade], at) => (trade && scores[at] !== null ? { ...trade, at } : []))
  let reserves = left[0]?.reserves ?? [1, 1]
  const start = logPrice(reserves)
  while (left.length > 0) {
    const gaps = left.map(({ paid }) => Math.abs(logPrice(after(reserves, paid)) - start))
    const nearest = gaps.reduce((best, gap, at) => (gap < (gaps[best] as number) ? at : best), 0)
    for (const { at, paid } of left.splice(nearest, 1)) {
      scores[at] = BigInt(left.length + 1)
      reserves = after(reserves, paid)
    }
  }
  return { scores }
}

export default defineModule({
  name: 'clvr',
  contract: orderingContract,
  services: { rank: (request, { context }) => rank(request, String(context.settings.pool)) },
  start({ settings }) {
    if (!/^0x[0-9a-f]{40}$/i.test(String(settings.pool)))
      throw new CodedError('SETTINGS_INVALID', "config.pool must be the pool's address.")
  },
})
