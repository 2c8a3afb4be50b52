// Each gives how far the true time is ahead of the machine's clock, in milliseconds.
import { randomBytes } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { on } from 'node:events'
import { closeSync, existsSync, openSync, readdirSync } from 'node:fs'
import { struct } from '../../base/struct.js'
import type { ParentLink } from '../../runtime/parent/link.js'
import { type Kernel, words } from '../../runtime/sandbox/syscalls.js'
import { readText } from './checks.js'

export type TimeSource = { readonly name: string; offsetMs(): Promise<number> }

/** RFC 5905, section 7.3. */
const PACKET = struct('the NTP packet', { flags: 'u8', stratum: 'u8', _: 22, origin: 8, received: 8, sent: 8 }, 'BE')
const CLIENT_V4 = 0x23
const SERVER_MODE = 4
const UNSYNCHRONISED = 3
const SECONDS_TO_1970 = 2_208_988_800
const ANSWER_MS = 2000

/** The seconds wrap in 2036. */
function millisecondsOf(stamp: Buffer): number {
  const seconds = (stamp.readUInt32BE() - SECONDS_TO_1970) >>> 0
  return 1000 * (seconds + stamp.readUInt32BE(4) / 2 ** 32)
}

async function askNtp(server: string): Promise<number> {
  const socket = createSocket('udp4')
  // In place of the time of sending, so that only who has seen the request can answer it.
  const nonce = randomBytes(8)
  let asked = Date.now()
  try {
    const replies = on(socket, 'message', { signal: AbortSignal.timeout(ANSWER_MS) })
    socket.connect(123, server, (error?: Error) => {
      asked = Date.now()
      if (error) socket.emit('error', error)
      else socket.send(PACKET.write({ flags: CLIENT_V4, sent: nonce }))
    })
    for await (const [bytes] of replies as AsyncIterable<[Buffer]>) {
      const reply = bytes.length >= PACKET.size ? PACKET.read(bytes) : undefined
      if (!reply?.origin.equals(nonce) || (reply.flags & 7) !== SERVER_MODE) continue
      if (reply.flags >> 6 === UNSYNCHRONISED || reply.stratum === 0 || reply.stratum > 15) break
      return (millisecondsOf(reply.received) - asked + millisecondsOf(reply.sent) - Date.now()) / 2
    }
    throw new Error(`${server} does not know the time`)
  } finally {
    socket.on('error', () => {}).close()
  }
}

/** The median of those that answer. */
export function ntpSource(servers: readonly string[]): TimeSource {
  return {
    name: `NTP (${servers.join(', ')})`,
    async offsetMs() {
      const answers = await Promise.allSettled(servers.map(askNtp))
      const offsets = answers
        .flatMap((answer) => (answer.status === 'fulfilled' ? answer.value : []))
        .sort((a, b) => a - b)
      const median = offsets[Math.floor(offsets.length / 2)]
      if (median === undefined) throw new Error('no server answered')
      return median
    },
  }
}

export function parentSource(link: ParentLink): TimeSource {
  return {
    name: 'the parent',
    async offsetMs() {
      const channel = await link.channel()
      const asked = Date.now()
      const time = await channel.call('time', null, ANSWER_MS)
      return time - (asked + Date.now()) / 2
    },
  }
}

/** The hypervisor's own clock, where a driver offers it as a PTP device. */
export function hypervisorSource(kernel: Kernel): TimeSource | undefined {
  const folder = '/sys/class/ptp'
  const isHypervisors = (name: string): boolean =>
    /^(hyperv|KVM virtual PTP)$/.test(readText(`${folder}/${name}/clock_name`) ?? '')
  const device = existsSync(folder) ? readdirSync(folder).find(isHypervisors) : undefined
  if (device === undefined) return undefined
  return {
    name: 'the hypervisor',
    async offsetMs() {
      const descriptor = openSync(`/dev/${device}`, 'r')
      try {
        const time = words(0, 0)
        // FD_TO_CLOCKID in clock_gettime(2).
        kernel.call('clock_gettime', (~descriptor << 3) | 3, time)
        return Number(time.readBigUInt64LE()) * 1000 + Number(time.readBigUInt64LE(8)) / 1e6 - Date.now()
      } finally {
        closeSync(descriptor)
      }
    },
  }
}
