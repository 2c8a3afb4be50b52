// A TDX guest's kernel, after Documentation/ABI/testing/configfs-tsm and the tdx-guest driver, over the simulator's keys.
import { createHash } from 'node:crypto'
import { writeCcel } from '../../../attestation/event-logs/ccel.js'
import type { DeviceFiles } from '../../../attestation/platform/device-files.js'
import { certify, createAuthority } from '../../../attestation/simulator/authority.js'
import { issueCollateral } from '../../../attestation/simulator/collateral.js'
import { bootReport } from '../../../attestation/simulator/tdx-simulator.js'
import { writeQuote } from '../../../attestation/tdx/quote.js'
import { generateKeyPair, signP256 } from '../../../attestation/x509/p256.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { uintLE } from '../../../base/binary.js'

export type KernelOptions = {
  extension: 'sysfs' | 'configfs' | 'ioctl' | 'none'
  commandLine?: string
  /** False for a kernel before 6.9, which leaves RTMR2 at zero. */
  measuresCommandLine?: boolean
  provider?: string
}

type Entry = { generation: number; inblob?: Buffer; index?: string }

const TSM = '/sys/kernel/config/tsm'
const sha384 = (...parts: Uint8Array[]): Buffer => createHash('sha384').update(Buffer.concat(parts)).digest()

export function fail(code: string): never {
  throw Object.assign(new Error(code), { code })
}

export function kernelStandIn(options: KernelOptions) {
  const { extension, commandLine = 'quiet', measuresCommandLine = true, provider = 'tdx_guest' } = options
  const authority = createAuthority()
  const key = generateKeyPair()
  const certification = certify(authority, key, { isvSvn: uintLE(2, 6) })
  const initrd = sha384(Buffer.from('initrd'))
  const rtmr2 = measuresCommandLine ? [sha384(Buffer.from(`${commandLine}\0`, 'utf16le')), initrd] : []
  const zero: Buffer = Buffer.alloc(48)
  const rtmrs = { rtmr0: zero, rtmr1: zero, rtmr2: rtmr2.reduce((old, next) => sha384(old, next), zero), rtmr3: zero }
  const entries = new Map<string, Entry>()
  /** What the host's quoting service does to each quote. */
  const host = { reply: async (quote: Buffer, _entry: Entry): Promise<Buffer> => Buffer.concat([quote], 8000) }

  function extend(digest: Uint8Array): void {
    if (digest.length !== 48) fail('EINVAL')
    rtmrs.rtmr3 = sha384(rtmrs.rtmr3, digest)
  }
  function locate(path: string): [Entry, string] {
    const slash = path.lastIndexOf('/')
    return [entries.get(path.slice(0, slash)) ?? fail('ENOENT'), path.slice(slash + 1)]
  }
  const isSysfsRegister = (path: string): boolean =>
    extension === 'sysfs' && path === '/sys/class/misc/tdx_guest/measurements/rtmr3:sha384'
  const folders = [`${TSM}/report`, ...(extension === 'configfs' ? [`${TSM}/rtmrs`] : [])]

  const files: DeviceFiles = {
    async read(path) {
      if (path === '/proc/cmdline') return Buffer.from(`${commandLine}\n`)
      if (path === '/sys/firmware/acpi/tables/data/CCEL') {
        return Buffer.concat([writeCcel([[], [], rtmr2]), Buffer.alloc(4096, 0xff)])
      }
      if (isSysfsRegister(path)) return rtmrs.rtmr3
      const [entry, name] = locate(path)
      if (name === 'provider') return Buffer.from(`${provider}\n`)
      if (name === 'generation') return Buffer.from(`${entry.generation}\n`)
      if (name === 'index') return Buffer.from(`${entry.index ?? fail('ENXIO')}\n`)
      if (name === 'digest') return entry.index === '3' ? rtmrs.rtmr3 : fail('ENXIO')
      if (name !== 'outblob') fail('ENOENT')
      const report = { ...bootReport({}), ...rtmrs, reportData: entry.inblob ?? fail('EINVAL') }
      return host.reply(
        writeQuote(4, report, certification, (data) => signP256(data, key, 'ieee-p1363')),
        entry,
      )
    },
    async write(path, data) {
      if (isSysfsRegister(path)) return extend(data)
      const [entry, name] = locate(path)
      if (name === 'digest') return entry.index === '3' ? extend(data) : fail('ENXIO')
      if (name === 'index') {
        const index = Buffer.from(data).toString()
        entry.index = [...entries.values()].some((other) => other.index === index) ? fail('EBUSY') : index
      } else if (name === 'inblob')
        Object.assign(entry, { inblob: Buffer.from(data), generation: entry.generation + 1 })
      else fail('EACCES')
    },
    async list(path) {
      if (!folders.includes(path)) fail('ENOENT')
      return [...entries.keys()].filter((name) => name.startsWith(path)).map((name) => name.slice(path.length + 1))
    },
    async mkdir(path) {
      if (!folders.includes(path.slice(0, path.lastIndexOf('/')))) fail('ENOENT')
      entries.set(entries.has(path) ? fail('EEXIST') : path, { generation: 0 })
    },
    async rmdir(path) {
      if (!entries.delete(path)) fail('ENOENT')
    },
    async ioctl(path, request, argument) {
      if (path !== '/dev/tdx_guest') fail('ENOENT')
      if (argument.length !== ((request >>> 16) & 0x3fff)) fail('EFAULT')
      if (request === 0xc4405401) Buffer.concat(Object.values(rtmrs)).copy(argument, 64 + 720)
      else if (request !== 0x80315403 || extension !== 'ioctl') fail('ENOTTY')
      else if (argument[48] === 3) extend(argument.subarray(0, 48))
      else fail('EINVAL')
    },
  }
  const collateral = issueCollateral(authority, {}, Date.now())
  return { files, host, entries, rtmrs, collateral, trustRoot: toPem(authority.root.der) }
}
