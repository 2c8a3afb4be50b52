import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, describe, expect, test, vi } from 'vitest'
import { createAttester } from '../../../attestation/attester.js'
import { logParameter } from '../../../attestation/event-logs/tdx-log-checks.js'
import { verifyEvidence } from '../../../attestation/index.js'
import { buildModuleLog } from '../../../attestation/module-log.js'
import { systemFiles } from '../../../attestation/platform/device-files.js'
import { openTdxDevice } from '../../../attestation/platform/tdx-device.js'
import { failure, flipped, json, LOG, WORKLOAD } from './fixtures.js'
import { fail, type KernelOptions, kernelStandIn } from './kernel-stand-in.js'

const OTHER_LOG = buildModuleLog({ ...WORKLOAD, modules: [] })
const DATA = Buffer.alloc(64, 9)
const root = mkdtempSync(join(tmpdir(), 'redoubt-device-'))
afterAll(() => rmSync(root, { recursive: true }))

async function boot(options: KernelOptions = { extension: 'sysfs' }, timeoutMs?: number) {
  const kernel = kernelStandIn(options)
  const open = () => openTdxDevice({ files: kernel.files, collateral: kernel.collateral, timeoutMs })
  return { ...kernel, open, device: await open() }
}

describe.each<KernelOptions>([
  { extension: 'sysfs' },
  { extension: 'configfs' },
  { extension: 'ioctl' },
  { extension: 'none', commandLine: `quiet ${logParameter(LOG.register)} initrd=initrd` },
])('on a kernel whose RTMR interface is $extension', (options) => {
  test('the workload is measured, also across a restart of the host, and a verifier finds it', async () => {
    const { device, open, trustRoot } = await boot(options)
    await device.measure(LOG)
    const restarted = await open()
    await restarted.measure(LOG)
    const document = await createAttester(restarted, LOG, { quotesPerSecond: 1 }).evidenceDocument('01', 'test')
    const { modules } = await verifyEvidence(json(document), { trustRoot, nonce: '01' })
    expect(modules?.map(({ name }) => name)).toEqual(['da', 'signer'])
    expect([document.platform, 'bootLog' in document]).toEqual(['tdx', options.extension === 'none'])
  })

  test('a second, different workload is refused and leaves RTMR3 alone', async () => {
    const { device, rtmrs } = await boot(options)
    await device.measure(LOG)
    const before = rtmrs.rtmr3
    expect((await failure(device.measure(OTHER_LOG))).code).toBe('MEASUREMENT_CONFLICT')
    expect(rtmrs.rtmr3).toEqual(before)
  })
})

test.each<[KernelOptions, string, string]>([
  [{ extension: 'none' }, 'MEASUREMENT_UNAVAILABLE', logParameter(LOG.register)],
  [
    { extension: 'none', commandLine: logParameter(LOG.register), measuresCommandLine: false },
    'MEASUREMENT_CONFLICT',
    'Linux 6.9',
  ],
  [{ extension: 'sysfs', commandLine: logParameter(OTHER_LOG.register) }, 'MEASUREMENT_CONFLICT', 'command line'],
])('kernel %# cannot vouch for the workload, so measuring fails', async (options, code, words) => {
  const { device } = await boot(options)
  expect(await failure(device.measure(LOG))).toMatchObject({ code, message: expect.stringContaining(words) })
})

test('an extension that the kernel silently drops is noticed', async () => {
  const { device, files } = await boot()
  vi.spyOn(files, 'write').mockResolvedValueOnce()
  expect((await failure(device.measure(LOG))).code).toBe('MEASUREMENT_CONFLICT')
})

describe('quotes', () => {
  test('come without padding, survive a busy device and leave no folder behind', async () => {
    const { device, host, entries, collateral, trustRoot } = await boot()
    vi.spyOn(host, 'reply').mockImplementationOnce(async () => fail('EBUSY'))
    const quote = await device.quote(DATA)
    expect((await verifyEvidence(quote, { collateral, trustRoot })).quote.length).toBe(quote.length)
    expect(entries.size).toBe(0)
  })

  type Reply = ReturnType<typeof kernelStandIn>['host']['reply']
  test.each<[string, Reply, string]>([
    ['empty quote', async () => Buffer.alloc(0), 'QUOTE_FAILED'],
    ['no usable quote', async (quote) => quote.subarray(0, 99), 'QUOTE_FAILED'],
    ['other report data', async (quote) => flipped(quote, 600), 'QUOTE_FAILED'],
    ['Another program', async (quote, entry) => quote.subarray(0, quote.length + entry.generation++), 'QUOTE_FAILED'],
    ['as root', async () => fail('EACCES'), 'DEVICE_FAILED'],
  ])('fail with a message that says "%s"', async (words, reply, code) => {
    const { device, host, entries } = await boot()
    host.reply = reply
    expect(await failure(device.quote(DATA))).toMatchObject({ code, message: expect.stringContaining(words) })
    expect(entries.size).toBe(0)
  })

  test('time out on a host that hangs, without piling up reads, and work again once it answers', async () => {
    const { device, host } = await boot(undefined, 100)
    let answer = (): void => undefined
    const reply = vi.spyOn(host, 'reply').mockImplementationOnce(
      (quote) =>
        new Promise((resolve) => {
          answer = () => resolve(quote)
        }),
    )
    for (const _ of [1, 2]) expect((await failure(device.quote(DATA))).code).toBe('DEVICE_TIMEOUT')
    expect(reply).toHaveBeenCalledOnce()
    answer()
    expect(Buffer.from(await device.quote(DATA)).includes(DATA)).toBe(true)
  })
})

test('without a TDX device, the error suggests the simulator', async () => {
  for (const options of [{ root }, { files: kernelStandIn({ extension: 'none', provider: 'sev_guest' }).files }]) {
    const error = await failure(openTdxDevice(options))
    expect(error).toMatchObject({ code: 'DEVICE_ABSENT', message: expect.stringContaining('--platform sim-tdx') })
  }
})

describe('the real file layer', () => {
  const files = systemFiles(root)
  writeFileSync(join(root, 'file'), 'abcde')

  test('writes to files that exist, and creates none', async () => {
    await files.write('/file', Buffer.from('12345'))
    expect(readFileSync(join(root, 'file'), 'utf8')).toBe('12345')
    await expect(files.write('/absent', DATA)).rejects.toMatchObject({ code: 'ENOENT' })
  })

  test.runIf(process.platform === 'linux')(
    "lets an ioctl fill its argument, and reports the kernel's error",
    async () => {
      const FIONREAD = 0x541b
      const argument = Buffer.alloc(4)
      await files.ioctl('/file', FIONREAD, argument)
      expect(argument.readUInt32LE()).toBe(5)
      await expect(files.ioctl('/file', 0x80315403, Buffer.alloc(49))).rejects.toMatchObject({ code: 'ENOTTY' })
    },
  )
})
