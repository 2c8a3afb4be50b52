// Nitro and Azure each end a machine that does not say that it has booted.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { type BackOff, backOffMs } from '../../base/back-off.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { dial, type ParentAddress } from '../../runtime/parent/address.js'
import { HEARTBEAT } from '../../runtime/parent/protocol.js'

const ATTEMPTS = 5
const RETRY: BackOff = { firstMs: 500, longestMs: 4000 }
const ANSWER_MS = 10_000

/** Azure's platform service. */
export const WIRE_SERVER = 'http://168.63.129.16'

async function withRetries(code: string, failure: string, attempt: () => Promise<void>): Promise<void> {
  for (let count = 1; ; count++) {
    try {
      return await attempt()
    } catch (error) {
      if (count === ATTEMPTS) throw new CodedError(code, `${failure}: ${messageOf((error as Error).cause ?? error)}.`)
    }
    await sleep(backOffMs(count, RETRY))
  }
}

export function sendHeartbeat(address: ParentAddress): Promise<void> {
  return withRetries('HEARTBEAT_FAILED', 'Nothing answered the heartbeat', async () => {
    const socket = await dial(address)
    try {
      socket.write(Uint8Array.of(HEARTBEAT.byte))
      const [answer] = await once(socket.resume(), 'data', { signal: AbortSignal.timeout(ANSWER_MS) })
      if (answer[0] !== HEARTBEAT.byte) throw new Error('the answer was another byte')
    } finally {
      socket.destroy()
    }
  })
}

/** All that Azure needs of a machine without its agent. */
export function reportReady(server: string): Promise<void> {
  const request = async (path: string, body?: string): Promise<string> => {
    const response = await fetch(server + path, {
      ...(body && { method: 'POST', body }),
      headers: { 'x-ms-version': '2012-11-30', 'x-ms-agent-name': 'redoubt', 'content-type': 'text/xml;charset=utf-8' },
      redirect: 'error',
      signal: AbortSignal.timeout(ANSWER_MS),
    })
    if (!response.ok) throw new Error(`${path} answered ${response.status}`)
    return response.text()
  }
  return withRetries('AZURE_NOT_TOLD', 'Azure was not told that the machine is ready', async () => {
    const goal = await request('/machine/?comp=goalstate')
    const tag = (name: string, ...content: string[]): string => `<${name}>${content.join('')}</${name}>`
    const field = (name: string): string => {
      const value = new RegExp(`<${name}>([^<]{1,512})</`).exec(goal)?.[1]
      if (value === undefined) throw new Error(`the goal state has no ${name}`)
      return value
    }
    const role = tag('Role', tag('InstanceId', field('InstanceId')), tag('Health', tag('State', 'Ready')))
    const container = tag('Container', tag('ContainerId', field('ContainerId')), tag('RoleInstanceList', role))
    const health = tag('Health', tag('GoalStateIncarnation', field('Incarnation')), container)
    await request('/machine?comp=health', `<?xml version="1.0" encoding="utf-8"?>${health}`)
  })
}
