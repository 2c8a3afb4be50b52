import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { type BackOff, backOffMs } from '../../base/back-off.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import type { ImageSettings } from '../../runtime/host/image-settings.js'
import type { Logger } from '../../runtime/host/telemetry/logger.js'
import type { Kernel } from '../../runtime/sandbox/syscalls.js'
import { requestLease } from './dhcp.js'
import type { Lease } from './dhcp-messages.js'
import { type Addressing, ANYWHERE, configure, raise } from './interfaces.js'

const DEVICE_LIMIT_MS = 30_000
const RETRY: BackOff = { firstMs: 250, longestMs: 30_000 }
const RENEWAL_SECONDS = { least: 10, most: 86_400 } as const

async function findDevice(): Promise<string> {
  for (const deadline = performance.now() + DEVICE_LIMIT_MS; performance.now() < deadline; await sleep(100)) {
    const name = readdirSync('/sys/class/net')
      .sort()
      .find((each) => existsSync(`/sys/class/net/${each}/device`))
    if (name) return name
  }
  throw new CodedError(
    'NETWORK_ABSENT',
    `No network card that the image has a driver for appeared within ${DEVICE_LIMIT_MS} ms.`,
  )
}

/** Resolves once the machine has an address, with the time servers that DHCP named. A lease is then kept renewed. */
export async function startNetwork(
  kernel: Kernel,
  { network, dns }: ImageSettings,
  log: Logger,
): Promise<readonly string[]> {
  const device = await findDevice()
  raise(kernel, device)
  let applied = ''
  const apply = ({ address, prefix, routes, mtu }: Addressing, offered: readonly string[]): void => {
    const servers = dns.length > 0 ? dns : offered
    writeFileSync('/etc/resolv.conf', servers.map((server) => `nameserver ${server}\n`).join(''))
    const addressing = { address, prefix, routes, mtu }
    if (JSON.stringify(addressing) === applied) return
    applied = ''
    configure(kernel, device, addressing)
    applied = JSON.stringify(addressing)
    log.info({ device, ...addressing, dns: servers }, 'The network is up')
  }
  if (network) {
    const [address = '', prefix] = network.address.split('/')
    const routes = network.gateway ? [{ to: ANYWHERE, prefix: 0, via: network.gateway }] : []
    apply({ address, prefix: Number(prefix), routes, mtu: network.mtu }, [])
    return []
  }

  const acquire = async (wanted?: string): Promise<Lease> => {
    for (let failures = 1; ; failures++) {
      try {
        const lease = await requestLease(kernel, device, wanted)
        if (!lease) throw new Error('no server gave a lease')
        apply(lease, lease.dns)
        return lease
      } catch (error) {
        log.warn({ device }, `DHCP will try again: ${messageOf(error)}`)
      }
      await sleep(backOffMs(failures, RETRY))
    }
  }
  const renew = async (first: Lease): Promise<void> => {
    for (let lease = first; ; lease = await acquire(lease.address)) {
      await sleep(1000 * Math.min(Math.max(lease.seconds / 2, RENEWAL_SECONDS.least), RENEWAL_SECONDS.most))
    }
  }
  const lease = await acquire()
  void renew(lease)
  return lease.ntp
}
