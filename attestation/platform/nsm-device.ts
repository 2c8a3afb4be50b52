import { toHex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import type { ModuleLog } from '../module-log.js'
import { MODULE_LOG_PCR, parseDocument } from '../nitro/document.js'
import { extend, REGISTER_BYTES } from '../register.js'
import { deviceTransport, type Ioctl, type NsmTransport } from './nsm-ioctl.js'
import { type Nsm, nsmOver } from './nsm-requests.js'
import { oneAtATime } from './one-at-a-time.js'
import type { Platform } from './platform.js'
import { checkReportData } from './platform.js'

const ADVICE = { slow: 'Restart the enclave.', failed: "Check the enclave kernel's NSM driver." }

export type NsmDeviceOptions = {
  /** The default is /dev/nsm. */
  readonly path?: string | undefined
  /** Stands in for the kernel's driver. */
  readonly ioctl?: Ioctl | undefined
  /** The limit for each document or measurement. The default is 30 seconds. */
  readonly timeoutMs?: number | undefined
}

/** The Nitro enclave that this process runs in. */
export async function openNsmDevice(options: NsmDeviceOptions = {}): Promise<Platform> {
  const { path = '/dev/nsm', timeoutMs } = options
  const device = deviceTransport(path, options.ioctl)
  const transport: NsmTransport = (request) =>
    device(request).catch((error) => {
      if (!['ENOENT', 'ENODEV', 'ENXIO', 'ENOTTY'].includes(codeOf(error) ?? '')) throw error
      throw new CodedError(
        'DEVICE_ABSENT',
        `There is no Nitro Secure Module at ${path} (${codeOf(error)}). It needs a Nitro enclave, not its parent instance, with the NSM driver loaded. To run without hardware, pass --platform sim-nitro.`,
      )
    })
  const { platform, probe } = driveNsm(transport, timeoutMs)
  await probe()
  return platform
}

/** The platform over any module, in hardware or software. `probe` shows that the module answers. */
export function driveNsm(
  transport: NsmTransport,
  timeoutMs = 30_000,
): { platform: Platform; probe(): Promise<unknown> } {
  const nsm = nsmOver(transport)
  const inTurn = oneAtATime(timeoutMs, ADVICE)
  return {
    probe: () => inTurn('Opening the Nitro Secure Module', () => nsm.describePcr(MODULE_LOG_PCR)),
    platform: {
      name: 'nitro',
      simulated: false,
      measure: (log) => inTurn('Measuring the workload', () => measure(nsm, log)),
      async quote(reportData) {
        checkReportData(reportData)
        const userData = Buffer.from(reportData)
        return inTurn('Getting a document', async () => checkReply(await nsm.attest(userData), userData))
      },
      endorsements: () => ({}),
    },
  }
}

/** A document shows a PCR only once it is locked. A host that restarts finds all or some of the work done. */
async function measure(nsm: Nsm, log: ModuleLog): Promise<void> {
  const before = await nsm.describePcr(MODULE_LOG_PCR)
  if (!before.lock) {
    const remaining = digestsAfter(before.data, log)
    if (!remaining) throw occupied(before, log)
    for (const digest of remaining) await nsm.extendPcr(MODULE_LOG_PCR, digest)
    await nsm.lockPcr(MODULE_LOG_PCR)
  }
  const after = await nsm.describePcr(MODULE_LOG_PCR)
  if (!after.lock || !after.data.equals(log.register)) throw occupied(after, log)
}

/** The digests still to be extended, if `held` is what some first part of the log leaves. */
function digestsAfter(held: Buffer, { digests }: ModuleLog): Buffer[] | undefined {
  let register: Buffer = Buffer.alloc(REGISTER_BYTES)
  for (const [index, digest] of digests.entries()) {
    if (register.equals(held)) return digests.slice(index)
    register = extend(register, digest)
  }
  return register.equals(held) ? [] : undefined
}

function occupied({ lock, data }: { lock: boolean; data: Buffer }, { register }: ModuleLog): CodedError {
  return new CodedError(
    'MEASUREMENT_CONFLICT',
    `PCR16 is ${lock ? 'locked' : 'open'} and holds ${toHex(data)}; this workload needs it locked at ${toHex(register)}. Something else has used it, and a register cannot be reset. Restart the enclave.`,
  )
}

function checkReply(document: Buffer, reportData: Buffer): Buffer {
  const failed = (finding: string): CodedError =>
    new CodedError('QUOTE_FAILED', `The Nitro Secure Module returned ${finding}. Restart the enclave.`)
  let userData: Uint8Array | null | undefined
  try {
    userData = parseDocument(document).payload.user_data
  } catch (error) {
    throw failed(`no usable document (${messageOf(error)})`)
  }
  if (!userData || !reportData.equals(userData)) throw failed('a document over other user data')
  return document
}
