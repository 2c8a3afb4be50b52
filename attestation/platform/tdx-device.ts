import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs } from '../../base/back-off.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { printable } from '../../base/malformed.js'
import { type CollateralInput, readCollateral } from '../tdx/collateral.js'
import { parseQuote } from '../tdx/quote.js'
import { type DeviceFiles, systemFiles } from './device-files.js'
import { measureInto } from './measure.js'
import { oneAtATime } from './one-at-a-time.js'
import type { Endorsements, Platform } from './platform.js'
import { checkReportData } from './platform.js'
import { ifPresent, openGuest } from './tdx-guest.js'

const REPORTS = '/sys/kernel/config/tsm/report'
const BUSY_RETRIES = 5
const ADVICE = { slow: "Check the host's quote generation service.", failed: "Check the guest kernel's TDX support." }

export type TdxDeviceOptions = {
  /** Intel's collateral for this machine, which is served to verifiers. */
  readonly collateral?: CollateralInput | undefined
  /** Goes before every path under /sys, /dev and /proc. */
  readonly root?: string | undefined
  /** Stands in for the kernel altogether. */
  readonly files?: DeviceFiles | undefined
  /** The limit for each quote or measurement. The default is 30 seconds. */
  readonly timeoutMs?: number | undefined
}

/** The TDX guest that this process runs in. Quotes come through configfs-tsm, which needs Linux 6.7. */
export async function openTdxDevice(options: TdxDeviceOptions = {}): Promise<Platform> {
  const { files = systemFiles(options.root), timeoutMs = 30_000 } = options
  const collateral = options.collateral === undefined ? {} : { collateral: readCollateral(options.collateral) }
  const inTurn = oneAtATime(timeoutMs, ADVICE)
  await inTurn('Opening the TDX device', () => checkProvider(files))
  let boot: Endorsements = {}
  return {
    name: 'tdx',
    simulated: false,
    async measure(log) {
      boot = await inTurn('Measuring the workload', async () => measureInto(await openGuest(files), log))
    },
    async quote(reportData) {
      checkReportData(reportData)
      return inTurn('Getting a quote', () => getQuote(files, reportData))
    },
    endorsements: () => ({ ...collateral, ...boot }),
  }
}

/** A folder of its own for each request, so that no other program's input is mixed in. */
async function withEntry<T>(files: DeviceFiles, use: (entry: string) => Promise<T>): Promise<T> {
  const entry = `${REPORTS}/redoubt-${randomUUID()}`
  await files.mkdir(entry)
  try {
    return await use(entry)
  } finally {
    // A folder left behind does no harm, and must not hide the result.
    await files.rmdir(entry).catch(() => undefined)
  }
}

async function checkProvider(files: DeviceFiles): Promise<void> {
  const read = withEntry(files, (entry) => files.read(`${entry}/provider`))
  const provider = await ifPresent(read).catch((error) => {
    // configfs-tsm is there, but no driver has registered with it.
    if (codeOf(error) !== 'ENXIO') throw error
  })
  const name = provider?.toString().trim()
  if (name === 'tdx_guest') return
  const finding = name === undefined ? `${REPORTS} has no provider` : `the provider is "${printable(name)}"`
  throw new CodedError(
    'DEVICE_ABSENT',
    `There is no TDX device: ${finding}. It needs a TDX guest with Linux 6.7 or later and configfs mounted. To run without hardware, pass --platform sim-tdx.`,
  )
}

async function getQuote(files: DeviceFiles, reportData: Uint8Array): Promise<Uint8Array> {
  for (let attempt = 0; ; attempt++) {
    try {
      return checkReply(await withEntry(files, (entry) => exchange(files, entry, reportData)), reportData)
    } catch (error) {
      if (codeOf(error) !== 'EBUSY' || attempt === BUSY_RETRIES) throw error
      await sleep(backOffMs(attempt + 1, { firstMs: 20, longestMs: Infinity }))
    }
  }
}

async function exchange(files: DeviceFiles, entry: string, reportData: Uint8Array): Promise<Buffer> {
  const generation = async (): Promise<number> => Number((await files.read(`${entry}/generation`)).toString())
  const before = await generation()
  await files.write(`${entry}/inblob`, reportData)
  const reply = await files.read(`${entry}/outblob`)
  if ((await generation()) === before + 1) return reply
  throw new CodedError('QUOTE_FAILED', `Another program wrote to ${entry} during the request. Stop it, and try again.`)
}

function checkReply(reply: Buffer, reportData: Uint8Array): Buffer {
  const failed = (finding: string): CodedError =>
    new CodedError('QUOTE_FAILED', `${finding} Check that the host's quote generation service runs and is registered.`)
  if (reply.length === 0) throw failed('The kernel returned an empty quote.')
  let quote: ReturnType<typeof parseQuote>
  try {
    quote = parseQuote(reply)
  } catch (error) {
    throw failed(`The kernel returned no usable quote (${messageOf(error)})`)
  }
  if (!quote.report.reportData.equals(reportData)) throw failed('The kernel returned a quote over other report data.')
  return reply.subarray(0, quote.length)
}
