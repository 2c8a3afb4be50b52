// An exact model of a Uniswap V2 pool, and a search of all orders for those that keep CLVR's rule.

export const RESERVES = [10n ** 24n, 3n * 10n ** 24n]

export function swapped([x, y], [in0, in1]) {
  const out = [(x * in1 * 997n) / (y * 1000n + in1 * 997n), (y * in0 * 997n) / (x * 1000n + in0 * 997n)]
  return { out, reserves: [x + in0 - out[0], y + in1 - out[1]] }
}
/** How far the price is from the first, as a fraction of at least 1. It is exact, and rises with the log's distance. */
export const gapOf = ([x, y]) => [y * RESERVES[0], x * RESERVES[1]].sort((a, b) => (a > b ? -1 : 1))
const isNearer = (a, b) => gapOf(a)[0] * gapOf(b)[1] < gapOf(b)[0] * gapOf(a)[1]

function permutationsOf(list) {
  return list.length <= 1
    ? [list]
    : list.flatMap((first, at) => permutationsOf(list.toSpliced(at, 1)).map((rest) => [first, ...rest]))
}

/** Every order of the trades in which no step had a better trade left. */
export function bruteForce(trades) {
  return permutationsOf(trades).filter((order) => {
    let reserves = RESERVES
    return order.every((trade, at) => {
      const [taken, ...others] = [trade, ...order.slice(at + 1)].map((each) => swapped(reserves, each).reserves)
      reserves = taken
      return !others.some((other) => isNearer(other, taken))
    })
  })
}
