import { Cursor, layout } from '../../base/binary.js'
import { codeOf } from '../../base/coded-error.js'
import type { Rtmrs } from '../event-logs/tdx-log-checks.js'
import type { DeviceFiles } from './device-files.js'
import type { Guest } from './measure.js'

const DEVICE = '/dev/tdx_guest'
const SYSFS_RTMR3 = '/sys/class/misc/tdx_guest/measurements/rtmr3:sha384'
const CONFIGFS_RTMRS = '/sys/kernel/config/tsm/rtmrs'
const CCEL = '/sys/firmware/acpi/tables/data/CCEL'

const GET_REPORT = 0xc4405401
const EXTEND_RTMR = 0x80315403

/** The argument of GET_REPORT: 64 bytes in, then a TDREPORT_STRUCT (Intel TDX module ABI specification). */
const REPORT_REQUEST = layout({
  reportData: 64,
  macAndTcbInfo: 512,
  attributesAndBuildRegisters: 208,
  rtmr0: 48,
  rtmr1: 48,
  rtmr2: 48,
  rtmr3: 48,
  rest: 112,
})

/** Undefined where the file, or its folder, does not exist. */
export async function ifPresent<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/** Finds which of the three ways to RTMR3 this kernel has: sysfs from Linux 6.16, else configfs or an ioctl by patch. */
export async function openGuest(files: DeviceFiles): Promise<Guest> {
  const register = (await ifPresent(files.read(SYSFS_RTMR3))) ? SYSFS_RTMR3 : await configfsRegister(files)
  return {
    readRtmr3: async () => (register ? files.read(register) : (await readRtmrs(files)).rtmr3),
    async extendRtmr3(digest) {
      if (!register) return extendByIoctl(files, digest)
      await files.write(register, digest)
      return true
    },
    readCommandLine: async () => (await files.read('/proc/cmdline')).toString().replace(/\n$/, ''),
    readBoot: async () => ({ ccel: await files.read(CCEL), rtmrs: await readRtmrs(files) }),
  }
}

/** The kernel allows one entry for each register, so one left by an earlier run is used again. */
async function configfsRegister(files: DeviceFiles): Promise<string | undefined> {
  const entries = await ifPresent(files.list(CONFIGFS_RTMRS))
  if (!entries) return undefined
  for (const entry of entries) {
    // An entry whose index was never set fails to read.
    const index = await files.read(`${CONFIGFS_RTMRS}/${entry}/index`).catch(() => undefined)
    if (index?.toString().trim() === '3') return `${CONFIGFS_RTMRS}/${entry}/digest`
  }
  const name = 'redoubt-rtmr3'
  if (!entries.includes(name)) await files.mkdir(`${CONFIGFS_RTMRS}/${name}`)
  await files.write(`${CONFIGFS_RTMRS}/${name}/index`, Buffer.from('3'))
  return `${CONFIGFS_RTMRS}/${name}/digest`
}

async function readRtmrs(files: DeviceFiles): Promise<Rtmrs> {
  const request = REPORT_REQUEST.write({})
  await files.ioctl(DEVICE, GET_REPORT, request)
  return REPORT_REQUEST.read(new Cursor(request), 'the TD report')
}

async function extendByIoctl(files: DeviceFiles, digest: Buffer): Promise<boolean> {
  try {
    await files.ioctl(DEVICE, EXTEND_RTMR, Buffer.concat([digest, Buffer.of(3)]))
    return true
  } catch (error) {
    if (codeOf(error) === 'ENOTTY') return false
    throw error
  }
}
