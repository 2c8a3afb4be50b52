import { isZero, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { RefusalError } from '../errors.js'
import { parseCcel } from '../event-logs/ccel.js'
import {
  checkBootLog,
  checkCommandLine,
  checkCommandLineNames,
  logParameter,
  namesALog,
  type Rtmrs,
} from '../event-logs/tdx-log-checks.js'
import type { ModuleLog } from '../module-log.js'
import type { Endorsements } from './platform.js'

/** A TDX guest, real or simulated. Registers come from the TDX module, never from a quote that the host relays. */
export type Guest = {
  readRtmr3(): Promise<Buffer>
  /** Gives false, having changed nothing, if the kernel cannot do it. */
  extendRtmr3(digest: Buffer): Promise<boolean>
  readCommandLine(): Promise<string>
  readBoot(): Promise<{ ccel: Buffer; rtmrs: Rtmrs }>
}

/** Puts `log` into the guest's measurements. Gives what a verifier will need to find it there. */
export async function measureInto(guest: Guest, log: ModuleLog): Promise<Endorsements> {
  const commandLine = await guest.readCommandLine()
  if (namesALog(commandLine)) asHostError(() => checkCommandLineNames(commandLine, log.register))

  const before = await guest.readRtmr3()
  // The host has restarted, and the enclave has not.
  if (before.equals(log.register)) return {}
  if (!isZero(before)) throw occupied(before, log)

  if (await extendAll(guest, log)) {
    const after = await guest.readRtmr3()
    if (!after.equals(log.register)) throw occupied(after, log)
    return {}
  }
  if (!namesALog(commandLine)) {
    throw new CodedError(
      'MEASUREMENT_UNAVAILABLE',
      `This kernel cannot extend RTMR3, and its command line names no module log. Boot Linux 6.16 or later, or add ${logParameter(log.register)} to the image's command line.`,
    )
  }
  const { ccel, rtmrs } = await guest.readBoot()
  return asHostError(() => {
    const bootLog = parseCcel(ccel)
    checkBootLog(bootLog, rtmrs)
    checkCommandLine(commandLine, bootLog)
    return { bootLog: ccel.subarray(0, bootLog.length), commandLine }
  })
}

/** False if the kernel can extend nothing. A failure part-way shows when the register is read back. */
async function extendAll(guest: Guest, { digests }: ModuleLog): Promise<boolean> {
  for (const [index, digest] of digests.entries()) if (!(await guest.extendRtmr3(digest))) return index > 0
  return true
}

function occupied(found: Buffer, { register }: ModuleLog): CodedError {
  return new CodedError(
    'MEASUREMENT_CONFLICT',
    `RTMR3 holds ${toHex(found)}, and this workload measures as ${toHex(register)}. Something else was measured first, and a register cannot be reset. Restart the virtual machine.`,
  )
}

/** A check that a verifier would fail means, here, that the host cannot start. */
function asHostError<T>(check: () => T): T {
  try {
    return check()
  } catch (error) {
    if (!(error instanceof RefusalError)) throw error
    throw new CodedError('MEASUREMENT_CONFLICT', `This image cannot vouch for this workload. ${error.message}`)
  }
}
