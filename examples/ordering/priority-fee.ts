// Strict priority-fee order. A payment to the coinbase buys no place.
import { orderingContract, type RankReply, type RankRequest } from 'redoubt/builder'
import { defineModule } from 'redoubt/module'

const least = (values: readonly bigint[]): bigint => values.reduce((a, b) => (b - a < 0n ? b : a))

/** A bundle has the fee of its cheapest transaction, so that a dear one cannot carry the others forward. */
export function rank({ block, orders }: RankRequest): RankReply {
  const scores = orders.map(({ transactions }) =>
    least(transactions.flatMap(({ maxTip, maxFee }) => [maxTip, maxFee - block.baseFee])),
  )
  return { scores }
}

export default defineModule({
  name: 'priority-fee',
  contract: orderingContract,
  services: { rank },
  start() {},
})
