// PID 1 of an image. It prepares the machine, runs the host, and powers off when the host ends or anything fails.

import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { escapeControls } from '../../base/escape-controls.js'
import { createLogger } from '../../runtime/host/telemetry/logger.js'
import { standardError } from '../../runtime/host/telemetry/standard-error.js'
import { ParentLink } from '../../runtime/parent/link.js'
import { parentLog } from '../../runtime/parent/parent-log.js'
import { HEARTBEAT } from '../../runtime/parent/protocol.js'
import { CID } from '../../runtime/parent/vsock.js'
import { loadKernel } from '../../runtime/sandbox/syscalls.js'
import { readBootLogs } from './boot-log.js'
import { checkCommandLine, checkDevice, checkEntropy } from './checks.js'
import { keepClock } from './clock.js'
import { reportReady, sendHeartbeat, WIRE_SERVER } from './cloud-signals.js'
import { carriesParent, PATHS, parentAddressOf, platformOf, readDescription, usesParent } from './description.js'
import { raise } from './interfaces.js'
import { loadDrivers, mountBasics, powerOff } from './machine.js'
import { startNetwork } from './network.js'
import { runToEnd, watchPowerButton } from './processes.js'
import { hypervisorSource, ntpSource, parentSource } from './time-sources.js'

const FLUSH_MS = 5000
/** The serial port sends what it has been given after the write returns. */
const CONSOLE_DRAIN_MS = 300

if (process.pid !== 1) throw new Error("This is an image's init, and runs only as process 1.")

const kernel = loadKernel(createRequire(import.meta.url).resolve('koffi'))
const description = readDescription(readFileSync(PATHS.description))
const platform = platformOf(description)
const stop = new AbortController()

/** The console, until there is a parent. */
let output: Pick<typeof standardError, 'write' | 'flush'> = standardError
const { log } = createLogger({ write: (line) => output.write(line) }, { fields: { source: 'init' } })
const lineOf = (event: object): string => `${escapeControls(JSON.stringify(event))}\n`

async function joinParent(): Promise<ParentLink> {
  if (description.target === 'nitro') {
    await sendHeartbeat({ cid: description.simulator ? CID.loopback : CID.nitroParent, port: HEARTBEAT.port })
  }
  const local = createLogger(standardError, { fields: { source: 'init' } }).log
  const link = new ParentLink(parentAddressOf(description), {
    onChange: (problem) => problem && local.warn(`Waiting for the parent. ${problem}`),
  })
  output = parentLog(link)
  return link
}

async function prepare(): Promise<void> {
  const { settings } = description
  mountBasics(kernel)
  loadDrivers(kernel, description.drivers)
  watchPowerButton(() => stop.abort())
  raise(kernel, 'lo')
  for (const { format, log: bytes } of await readBootLogs()) {
    standardError.write(lineOf({ event: 'boot-log', format, log: bytes.toString('base64') }))
  }
  checkCommandLine(description)
  checkDevice(description)
  // First, so that whatever fails from here on can be read outside an enclave that has no console.
  let link = usesParent(description) && !carriesParent(description) ? await joinParent() : undefined
  log.info({ platform, entropy: await checkEntropy(kernel, description) }, 'Booted')

  const offered = platform === 'nitro' ? [] : await startNetwork(kernel, settings, log)
  if (platform === 'azure-tdx') reportReady(WIRE_SERVER).catch((error: unknown) => log.error(messageOf(error)))
  if (carriesParent(description)) {
    await (await import('./carried-parent.js')).startCarriedParent(description)
    link = await joinParent()
  }
  const servers = platform === 'nitro' ? [] : settings.ntp.length > 0 ? settings.ntp : offered
  await keepClock(
    kernel,
    servers.length > 0 ? ntpSource(servers) : link ? parentSource(link) : hypervisorSource(kernel),
    log,
  )
}

async function run(): Promise<void> {
  await Promise.race([prepare(), once(stop.signal, 'abort')])
  if (stop.signal.aborted) return
  const ending = await runToEnd(kernel, PATHS.host, stop.signal, (line) => output.write(`${escapeControls(line)}\n`))
  if (ending !== undefined) throw new CodedError('HOST_ENDED', `The host ${ending}.`)
}

async function end(error?: unknown): Promise<void> {
  const failure = error !== undefined && { error: { code: codeOf(error) ?? 'INTERNAL', message: messageOf(error) } }
  for (const destination of new Set([output, standardError])) {
    destination.write(lineOf({ event: 'stopped', ...failure }))
    await destination.flush(FLUSH_MS)
  }
  await sleep(CONSOLE_DRAIN_MS)
  powerOff(kernel, platform === 'nitro')
}

// If PID 1 ever exits, the kernel panics.
setInterval(() => {}, 2 ** 30)
process.on('uncaughtException', end)
await run().then(() => end(), end)
