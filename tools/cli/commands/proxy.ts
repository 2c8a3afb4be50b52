import { once } from 'node:events'
import type { Protocol } from '../../../attestation/tls/protocol.js'
import { startProxy } from '../../../attestation/tls/proxy.js'
import { isLoopback } from '../../../attestation/tls/proxy-guard.js'
import { formatAddress, parseAddress } from '../../../base/address.js'
import { CodedError } from '../../../base/coded-error.js'
import { createLogger } from '../../../runtime/host/telemetry/logger.js'
import { type CheckFlags, readCheckFlags } from '../flags/check-flags.js'
import { untilSignal } from '../foreground/signals.js'
import { row } from '../output/describe.js'
import { print } from '../output/print.js'

const DRAIN_MS = 10_000

type Flags = CheckFlags & {
  readonly listen: string
  readonly listener?: string
  readonly protocol?: Protocol
  readonly allowHost?: string[]
}

/** Runs until SIGTERM or SIGINT, and then drains. A second signal ends it at once. */
export async function proxy(url: string, flags: Flags): Promise<void> {
  const listen = parseAddress(flags.listen)
  if (!listen) throw new CodedError('USAGE', `--listen is "${flags.listen}"; give host:port, such as 127.0.0.1:8080.`)
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  const { log } = createLogger(process.stderr, {})
  const { port, endpoint, close } = await startProxy(url, {
    listen,
    allowHosts: flags.allowHost,
    checks: { ...(await readCheckFlags(flags)), listener: flags.listener, protocol: flags.protocol },
    onFailure: ({ code, message }) => log.error({ code }, message),
  })

  const signal = untilSignal()
  const { platform, simulated, pinned, workloadId } = endpoint.attestation
  if (!pinned) {
    log.warn('NOTHING IS PINNED: requests go to any software on genuine hardware. Pass --workload-id or --policy.')
  }
  if (simulated) log.warn('The enclave is simulated: no hardware protects it')
  if (!isLoopback(listen.host)) {
    log.warn(`${listen.host} is not a loopback address: traffic to the proxy crosses the network in the clear`)
  }
  const endpoints = { proxy: `http://${formatAddress({ host: listen.host, port })}` }
  const listener = endpoint.listener ?? null
  print({ event: 'ready', workloadId, platform, simulated, pinned, listener, endpoints }, flags, () => [
    'Ready.',
    row('Workload ID', pinned ? workloadId : `${workloadId} (NOT PINNED)`),
    row('Listener', listener ?? 'not named'),
    row('proxy', endpoints.proxy),
  ])
  await once(signal, 'abort')
  await close(DRAIN_MS)
}
