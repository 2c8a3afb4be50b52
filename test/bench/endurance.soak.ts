// Part of `npm run soak`. `SEED` chooses other rounds and moments for the kills.
import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { expect, onTestFinished, test, vi } from 'vitest'
import { openGatewayNet } from '../support/gateway.js'
import { signed, toolbox } from '../support/orders.js'

const SLOTS = 20
const SENDERS = 10
/** Each restart in a row waits twice as long as the last. */
const KILLS = 6
const SEED = Number(process.env.SEED ?? 1)

/** By round, how many milliseconds into it the gateway is killed. */
const [doomed] = fc.sample(
  fc
    .uniqueArray(fc.tuple(fc.nat(SLOTS - 1), fc.nat(249)), {
      minLength: KILLS,
      maxLength: KILLS,
      selector: ([round]) => round,
    })
    .map((kills) => new Map(kills)),
  { seed: SEED, numRuns: 1, unbiased: true },
)

test(`200 commitments over 20 slots are all kept, among rival bundles, with the gateway killed at random (seed ${SEED})`, {
  timeout: 600_000,
}, async () => {
  const senders = Array.from({ length: SENDERS }, () => privateKeyToAccount(generatePrivateKey()))
  const net = await openGatewayNet({ funded: senders })
  onTestFinished(net.close)
  const [winner, loser] = net.users
  const starts = () => net.logs.filter(({ module, msg }) => module === 'gateway' && msg === 'Started')
  const patiently = (step) => vi.waitFor(step, { timeout: 120_000, interval: 25 })
  const first = (await net.openSlot()) + 2
  const receipts = []
  let kills = 0

  for (let round = 0; round < SLOTS + 2; round++) {
    await patiently(() => expect(starts()).toHaveLength(1 + kills))
    const killing =
      doomed.has(round) && sleep(doomed.get(round)).then(() => process.kill(starts().at(-1).pid, 'SIGKILL') && kills++)
    if (round < SLOTS) {
      const raws = await Promise.all(
        senders.map((from) => signed(from, { chainId: 1337, nonce: round, ...toolbox('take', BigInt(round)) })),
      )
      // A request whose answer was lost is sent again, and any other failure is a refusal that should not be.
      const ask = (raw) =>
        net
          .commit(first + round, raw)
          .catch((error) => (/^(SLOT|NONCE|BALANCE|FEE|REQUEST)_/.test(error.code) ? error : Promise.reject(error)))
      receipts.push(...(await Promise.all(raws.map((raw) => patiently(() => ask(raw))))))
      expect(receipts.filter((each) => each instanceof Error)).toEqual([])
    }
    // Richer bundles want the nonces that are promised for this slot and the next, or the prize that those take.
    const victim = senders[round % SENDERS]
    const nonce = await net.node.getTransactionCount(victim)
    const spoilers = await Promise.all(
      [0, 1].map((ahead) => net.send(victim, [signed(victim, { chainId: 1337, nonce: nonce + ahead, tip: 500 })])),
    )
    const prize = BigInt(1000 + round)
    const rivals = [
      await net.send(winner, [net.tx(winner, { ...toolbox('take', prize), tip: 50 })]),
      await net.send(loser, [net.tx(loser, { ...toolbox('take', prize), tip: 20 })]),
    ]
    const { hashes, value } = await net.endSlot(...rivals, ...spoilers)
    expect(value).toBeGreaterThan(0n)
    expect(rivals.map(({ hashes: [hash] }) => hashes.includes(hash))).toEqual([true, false])
    await killing
  }

  const outcomes = await Promise.all(receipts.map(net.outcome))
  expect(outcomes.map(({ status }) => status)).toEqual(Array(SLOTS * SENDERS).fill('kept'))
  expect([new Set(outcomes.map(({ blockNumber }) => blockNumber)).size, kills]).toEqual([SLOTS, KILLS])
  expect((await patiently(() => net.gateway.result(receipts[0].requestHash))).commitment).toEqual(
    receipts[0].commitment,
  )
  expect(await net.metrics()).toMatch(/^pbs_unproven_auctions_total.* 0$/m)
})
