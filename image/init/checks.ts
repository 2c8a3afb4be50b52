// What must hold before the host starts, and so before any key is made.
import { closeSync, existsSync, openSync, readFileSync, writeSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError } from '../../base/coded-error.js'
import { printable } from '../../base/malformed.js'
import type { Kernel } from '../../runtime/sandbox/syscalls.js'
import { type Description, platformOf, SIMULATOR_PARAMETER } from './description.js'

const GRND_NONBLOCK = 1
const RNDRESEEDCRNG = 0x5207
const SEED_BYTES = 64
const SEED_LIMIT_MS = 10_000
const DEVICES = { tdx: '/dev/tdx_guest', 'azure-tdx': '/dev/tpmrm0', nitro: '/dev/nsm' } as Record<string, string>

export function readText(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim()
  } catch {
    return undefined
  }
}

/** Without Secure Boot, the owner can replace a UKI's command line. A verifier would see it, and this stops it first. */
export function checkCommandLine(description: Description): void {
  if (platformOf(description) === 'nitro') return
  const found = readText('/proc/cmdline') ?? ''
  const mark = description.simulator ? new RegExp(` ${SIMULATOR_PARAMETER}[0-9a-f]{64}$`) : ''
  if (found.replace(mark, '') === description.commandLine) return
  throw new CodedError(
    'COMMAND_LINE_CHANGED',
    `The kernel was started with "${printable(found)}", which is not the image's command line. Put further arguments in image.kernel_arguments, and build again.`,
  )
}

export function checkDevice(description: Description): void {
  const device = DEVICES[platformOf(description)]
  if (device === undefined || existsSync(device)) return
  throw new CodedError(
    'DEVICE_ABSENT',
    `This image is for ${description.target} hardware, and the machine has no ${device}. To boot without hardware, build it with --simulator.`,
  )
}

const weak = (finding: string): CodedError => new CodedError('ENTROPY_WEAK', `No key is made, because ${finding}.`)

/** The owner controls every interrupt and virtual device. It cannot steer the processor's generator, or Nitro's. */
export async function checkEntropy(kernel: Kernel, description: Description): Promise<string> {
  const source = platformOf(description) === 'nitro' ? await seedFromNitro(kernel) : processorSource()
  try {
    kernel.call('getrandom', Buffer.alloc(1), 1, GRND_NONBLOCK)
  } catch {
    throw weak("the kernel's generator is not seeded")
  }
  return source
}

/** Linux drops these flags if the instructions fail its own test. */
function processorSource(): string {
  const flags = /^flags\s*:(.*)$/m.exec(readText('/proc/cpuinfo') ?? '')?.[1]?.split(' ') ?? []
  const source = ['rdseed', 'rdrand'].find((flag) => flags.includes(flag))
  if (!source) throw weak('the processor has neither RDSEED nor RDRAND')
  return source
}

async function seedFromNitro(kernel: Kernel): Promise<string> {
  const source = readText('/sys/class/misc/hw_random/rng_current')
  if (source !== 'nsm-hwrng') throw weak(`the hardware generator is "${source ?? 'none'}", where Nitro's is nsm-hwrng`)
  const device = await open('/dev/hwrng', 'r')
  const seed = Buffer.alloc(SEED_BYTES)
  const read = await Promise.race([device.read(seed), sleep(SEED_LIMIT_MS)])
  if (read?.bytesRead !== SEED_BYTES) throw weak(`Nitro's generator gave no seed within ${SEED_LIMIT_MS} ms`)
  await device.close()
  const pool = openSync('/dev/urandom', 'w')
  writeSync(pool, seed)
  kernel.call('ioctl', pool, RNDRESEEDCRNG)
  closeSync(pool)
  return source
}
