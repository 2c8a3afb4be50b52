// Turns the peers' names into addresses, again and again, and keeps calling each.
import { isIP } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { formatAddress, type HostAndPort, parseAddress } from '../../base/address.js'
import { messageOf } from '../../base/coded-error.js'
import type { Boot } from '../host/boot.js'
import { FLEET_LIMITS } from './protocol.js'

const RESOLVE_MS = 2000
const RETRY_MS = { first: 250, longest: 5000, self: 60_000 } as const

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
  const complainer = (peer: string, what: string) => {
    let said: string | undefined
    return (error?: unknown): void => {
      const problem = error === undefined ? undefined : messageOf(error)
      if (problem && problem !== said && !signal.aborted) log.warn({ peer }, `${what}: ${problem}`)
      said = problem
    }
  }

  async function call(address: string): Promise<void> {
    const complain = complainer(address, 'No link to a peer')
    const isListed = (): boolean => [...found.values()].some((list) => list.includes(address))
    calling.add(address)
    for (let waitMs: number = RETRY_MS.first; !signal.aborted && isListed(); await pause(waitMs)) {
      try {
        waitMs = (await visit(address)) === 'self' ? RETRY_MS.self : RETRY_MS.first
        complain()
      } catch (error) {
        complain(error)
        waitMs = Math.min(2 * waitMs, RETRY_MS.longest)
      }
    }
    calling.delete(address)
  }

  async function follow(peer: string): Promise<void> {
    const target = parseAddress(peer) as HostAndPort
    const complain = complainer(peer, "A peer's name cannot be resolved")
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
        complain()
      } catch (error) {
        complain(error)
      }
    }
  }

  for (const peer of new Set(peers)) void follow(peer)
}
