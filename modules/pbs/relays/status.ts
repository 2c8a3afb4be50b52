import { describeReply } from 'redoubt/ethereum'
import { reasonOf } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { Sidecar } from '../sidecar.js'
import type { Relay } from './relay.js'
import { userAgent } from './request-headers.js'

/** Longer than a bid may take, as it may have to open the connection that the next bid will use. */
const PROBE_MS = 3000

/** Asks every relay for its status. Each promise says whether one is up. Changes are logged. */
export function probeRelays({ relays, log, clock }: Sidecar, caller?: string): Promise<boolean>[] {
  const deadline = performance.now() + PROBE_MS
  const probe = async (relay: Relay): Promise<boolean> => {
    const exchange = { path: '/eth/v1/builder/status', headers: { 'user-agent': userAgent(caller) }, deadline }
    const detail = await relay
      .send('status', { method: 'GET', ...exchange, maxBytes: LIMITS.noticeBytes })
      .then((reply) => (reply.status === 200 ? undefined : describeReply(reply)), reasonOf)
    const up = detail === undefined
    if (up !== relay.link.status?.up) {
      log[up ? 'info' : 'warn'](up ? 'A relay is up' : `A relay is down: ${detail}`, { relay: relay.id })
    }
    relay.link.status = { time: clock.now(), up, detail }
    return up
  }
  return relays.all.map(probe)
}

/** Resolves at the first that is true, or once all are false. */
export function anyOf(outcomes: readonly Promise<boolean>[]): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const each = outcomes.map(async (outcome) => (await outcome) && resolve(true))
    Promise.all(each).then(() => resolve(false), reject)
  })
}
