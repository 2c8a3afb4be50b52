// Turns the peers' names into addresses, again and again, and keeps calling each.
import { isIP } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { formatAddress, type HostAndPort, parseAddress } from '../../base/address.js'
import { type BackOff, backOffMs } from '../../base/back-off.js'
import { messageOf } from '../../base/coded-error.js'
import { type LogOnce, logOnce } from '../../base/log-once.js'
import type { Boot } from '../host/boot.js'
import { FLEET_LIMITS } from './protocol.js'

const RESOLVE_MS = 2000
const RETRY: BackOff = { firstMs: 250, longestMs: 5000 }
/** How soon an address that led to this enclave itself is called again. */
const SELF_MS = 60_000

/** Resolves when the link that it made has ended, or at once with `self`. */
export type Visit = (address: string) => Promise<'self' | undefined>

export function discover(
  { transportFor, log }: Pick<Boot, 'transportFor' | 'log'>,
  peers: readonly string[],
  visit: Visit,
  signal: AbortSignal,
): void {
  const found = new Map<string, readonly string[]>()
  const calling = new Set<string>()
  const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {})
  const outageOf = (peer: string, what: string): LogOnce =>
    logOnce((problem) => {
      if (!signal.aborted) log.warn({ peer }, `${what}: ${problem}`)
    })

  async function call(address: string): Promise<void> {
    const outage = outageOf(address, 'No link to a peer')
    const isListed = (): boolean => [...found.values()].some((list) => list.includes(address))
    calling.add(address)
    let failures = 0
    while (!signal.aborted && isListed()) {
      try {
        const outcome = await visit(address)
        failures = 0
        outage.clear()
        await pause(outcome === 'self' ? SELF_MS : RETRY.firstMs)
      } catch (error) {
        outage.report(messageOf(error))
        await pause(backOffMs(++failures, RETRY))
      }
    }
    calling.delete(address)
  }

  async function follow(peer: string): Promise<void> {
    const target = parseAddress(peer) as HostAndPort
    const outage = outageOf(peer, "A peer's name cannot be resolved")
    for (; !signal.aborted; await pause(RESOLVE_MS)) {
      try {
        const hosts = isIP(target.host) ? [target.host] : await transportFor(peer).resolve(target)
        found.set(
          peer,
          hosts.map((host) => formatAddress({ ...target, host })),
        )
        for (const address of found.get(peer) ?? []) {
          if (calling.has(address)) continue
          if (calling.size >= FLEET_LIMITS.addresses)
            throw new Error(`the limit of ${FLEET_LIMITS.addresses} addresses is reached`)
          void call(address)
        }
        outage.clear()
      } catch (error) {
        outage.report(messageOf(error))
      }
    }
  }

  for (const peer of new Set(peers)) void follow(peer)
}
