// Arithmetic without overflow, and the checks that compare a contract's answers at two moments.
import type { Hex } from 'redoubt/module'
import type { Moment } from '../../evm/recording.js'
import { selectorOf } from '../precompile.js'
import { callAt, FORK, type ForkId, type Metered, momentOf, type PhFunctions, word } from './session.js'

const BPS = 10_000n

export const balanceQuery = (account: Hex): Hex =>
  `${selectorOf('balanceOf(address)')}${word(BigInt(account)).slice(2)}`

type Ratio = readonly [numerator: bigint, denominator: bigint]
type Reading = (moment: Moment) => Promise<Ratio>

async function ask(session: Metered, target: Hex, data: Hex, moment: Moment): Promise<bigint> {
  const [ok, answer] = await callAt(session, target, data, session.meter.left, moment)
  if (!ok || answer.length < 66) throw new RangeError(`${target} gave no number for ${data.slice(0, 10)}`)
  return BigInt(answer.slice(0, 66))
}

const answerOf =
  (session: Metered, target: Hex, data: Hex): Reading =>
  async (moment) => [await ask(session, target, data, moment), 1n]

const sharePriceOf =
  (session: Metered, vault: Hex): Reading =>
  async (moment) => [
    await ask(session, vault, selectorOf('totalAssets()'), moment),
    await ask(session, vault, selectorOf('totalSupply()'), moment),
  ]

/** Each is held against the first. An empty vault has no price, and is passed over. */
async function staysWithin(read: Reading, bps: bigint, moments: readonly Moment[]): Promise<boolean> {
  let first: Ratio | undefined
  for (const moment of moments) {
    const [numerator, denominator] = await read(moment)
    if (denominator === 0n) continue
    first ??= [numerator, denominator]
    const base = first[0] * denominator
    const gap = numerator * first[1] - first[0] * denominator
    if ((gap < 0n ? -gap : gap) * BPS > base * bps) return false
  }
  return true
}

function everyMoment({ executed }: Metered): Moment[] {
  const all = [executed.before, ...executed.recording.calls.flatMap(({ start, end }) => [start, end]), executed.after]
  return [...new Map(all.map((moment) => [moment.mark, moment])).values()]
}

const at = (session: Metered, forks: readonly ForkId[]): Moment[] => forks.map((fork) => momentOf(session, fork))

export const arithmeticFunctions: PhFunctions = {
  'mulDivDown(uint256,uint256,uint256) uint256': (_, x: bigint, y: bigint, divisor: bigint) => (x * y) / divisor,
  'mulDivUp(uint256,uint256,uint256) uint256': (_, x: bigint, y: bigint, divisor: bigint) =>
    (x * y + divisor - 1n) / divisor,
  'normalizeDecimals(uint256,uint8,uint8) uint256': (_, amount: bigint, from: number, to: number) =>
    (amount * 10n ** BigInt(to)) / 10n ** BigInt(from),
  'ratioGe(uint256,uint256,uint256,uint256,uint256) bool'(_, a: bigint, b: bigint, c: bigint, d: bigint, bps: bigint) {
    if (b === 0n || d === 0n) throw new RangeError('Division by zero')
    return a * d * BPS >= c * b * (BPS - bps)
  },
  [`conserveBalance(${FORK},${FORK},address,address) bool`]: (
    session: Metered,
    from: ForkId,
    to: ForkId,
    token: Hex,
    account: Hex,
  ) => staysWithin(answerOf(session, token, balanceQuery(account)), 0n, at(session, [from, to])),
  'oracleSanity(address,bytes,uint256) bool': (session, target: Hex, data: Hex, bps: bigint) =>
    staysWithin(answerOf(session, target, data), bps, everyMoment(session)),
  [`oracleSanityAt(address,bytes,uint256,${FORK},${FORK}) bool`]: (
    session: Metered,
    target: Hex,
    data: Hex,
    bps: bigint,
    ...forks: ForkId[]
  ) => staysWithin(answerOf(session, target, data), bps, at(session, forks)),
  'assetsMatchSharePrice(address,uint256) bool': (session, vault: Hex, bps: bigint) =>
    staysWithin(sharePriceOf(session, vault), bps, everyMoment(session)),
  [`assetsMatchSharePriceAt(address,uint256,${FORK},${FORK}) bool`]: (
    session: Metered,
    vault: Hex,
    bps: bigint,
    ...forks: ForkId[]
  ) => staysWithin(sharePriceOf(session, vault), bps, at(session, forks)),
}
