import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { decode, encode } from 'cborg'
import koffi from 'koffi'
import { afterAll, expect, test } from 'vitest'
import { CodedError, verifyEvidence } from '../../../attestation/index.js'
import { buildModuleLog } from '../../../attestation/module-log.js'
import { readNitroRegisters } from '../../../attestation/nitro/document.js'
import { openNsmDevice } from '../../../attestation/platform/nsm-device.js'
import type { Ioctl } from '../../../attestation/platform/nsm-ioctl.js'
import { createSoftwareNsm } from '../../../attestation/simulator/nitro-module.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { toHex } from '../../../base/bytes.js'
import { failure, LOG, WORKLOAD } from './fixtures.js'

const folder = mkdtempSync(join(tmpdir(), 'redoubt-nsm-'))
const path = join(folder, 'nsm')
writeFileSync(path, '')
afterAll(() => rmSync(folder, { recursive: true }))

const DATA = Buffer.alloc(64, 7)
const OTHER_LOG = buildModuleLog({ ...WORKLOAD, modules: [] })

type Request = Record<string, unknown>
type Override = (request: Request) => Uint8Array | Promise<Uint8Array> | undefined

/** Does what the driver does: follows the argument's pointers to the request and to the room for the reply. */
function driver(override?: Override) {
  const nsm = createSoftwareNsm()
  const libc = koffi.load(null)
  const copyIn = libc.func('void *memcpy(void *to, uintptr_t from, size_t length)')
  const copyOut = libc.func('void *memcpy(uintptr_t to, const void *from, size_t length)')
  const requests: Request[] = []
  const ioctl: Ioctl = async (_fd, code, argument) => {
    expect([code, argument.readBigUInt64LE(24)]).toEqual([0xc0200a00, 12288n])
    const request = Buffer.alloc(Number(argument.readBigUInt64LE(8)))
    copyIn(request, argument.readBigUInt64LE(0), request.length)
    requests.push(decode(request))
    const reply = (await override?.(decode(request))) ?? nsm.answer(request)
    copyOut(argument.readBigUInt64LE(16), reply, reply.length)
    argument.writeBigUInt64LE(BigInt(reply.length), 24)
  }
  return { nsm, requests, open: (timeoutMs?: number) => openNsmDevice({ path, ioctl, timeoutMs }) }
}

test.runIf(process.platform === 'linux')('a file that is no NSM fails the real ioctl', async () => {
  const error = await failure(openNsmDevice({ path }))
  expect(error).toMatchObject({ code: 'DEVICE_ABSENT', message: expect.stringContaining('ENOTTY') })
})

test('without the device, the error suggests the simulator', async () => {
  const error = await failure(openNsmDevice({ path: join(folder, 'missing') }))
  expect(error).toMatchObject({ code: 'DEVICE_ABSENT', message: expect.stringContaining('--platform sim-nitro') })
})

test('it extends and locks PCR16, and attests to the report data alone', async () => {
  const { nsm, requests, open } = driver()
  const device = await open()
  expect(readNitroRegisters(await device.quote(DATA)).pcr16).toBeUndefined()
  await device.measure(LOG)
  const result = await verifyEvidence(await device.quote(DATA), { trustRoot: toPem(nsm.root.der) })
  expect(result).toMatchObject({ reportData: toHex(DATA), registers: { pcr16: toHex(LOG.register) } })
  expect([device.name, device.simulated]).toEqual(['nitro', false])
  expect(requests.slice(2).filter((request) => !request.DescribePCR)).toEqual([
    ...LOG.digests.map((digest) => ({ ExtendPCR: { index: 16, data: new Uint8Array(digest) } })),
    { LockPCR: { index: 16 } },
    { Attestation: { user_data: new Uint8Array(DATA), nonce: null, public_key: null } },
  ])
  expect(decode(nsm.answer(encode({ ExtendPCR: { index: 16, data: DATA } })))).toEqual({ Error: 'ReadOnlyIndex' })
})

test('a host may restart with the same log, and with no other', async () => {
  const { open } = driver()
  await (await open()).measure(LOG)
  await (await open()).measure(LOG)
  const error = await failure((await open()).measure(OTHER_LOG))
  expect(error.code).toBe('MEASUREMENT_CONFLICT')
  expect(error.message).toMatch(new RegExp(`${toHex(LOG.register)}.*${toHex(OTHER_LOG.register)}`))
})

test.each([2, LOG.digests.length])('a host that died after %i extensions finishes the work', async (count) => {
  const { nsm, open } = driver()
  for (const data of LOG.digests.slice(0, count)) nsm.answer(encode({ ExtendPCR: { index: 16, data } }))
  const device = await open()
  await device.measure(LOG)
  expect(readNitroRegisters(await device.quote(DATA)).pcr16).toBe(toHex(LOG.register))
})

test.each([
  ['extended', { ExtendPCR: { index: 16, data: DATA } }],
  ['locked', { LockPCR: { index: 16 } }],
])('it refuses a PCR16 that something else has %s', async (_, request) => {
  const { nsm, open } = driver()
  nsm.answer(encode(request))
  expect((await failure((await open()).measure(LOG))).code).toBe('MEASUREMENT_CONFLICT')
})

test('it notices a lock that did not take', async () => {
  const device = await driver((request) => (request.LockPCR ? encode('LockPCR') : undefined)).open()
  expect((await failure(device.measure(LOG))).message).toContain('PCR16 is open')
})

const otherData = createSoftwareNsm().answer(encode({ Attestation: { user_data: Buffer.alloc(64) } }))
test.each([
  ['an error', encode({ Error: 'InternalError' }), 'DEVICE_FAILED', 'the error InternalError'],
  ['another reply', encode('LockPCR'), 'DEVICE_FAILED', 'a reply to LockPCR'],
  ['nothing', new Uint8Array(0), 'DEVICE_FAILED', 'malformed reply'],
  ['noise as a document', encode({ Attestation: { document: DATA } }), 'QUOTE_FAILED', 'no usable document'],
  ['a document over other data', otherData, 'QUOTE_FAILED', 'other user data'],
])('a device that answers with %s gives a coded error', async (_, reply, code, message) => {
  const device = await driver((request) => (request.Attestation ? reply : undefined)).open()
  expect(await failure(device.quote(DATA))).toMatchObject({ code, message: expect.stringContaining(message) })
})

test('a refused ioctl says to run as root', async () => {
  const ioctl = () => Promise.reject(new CodedError('EPERM', 'EPERM'))
  expect((await failure(openNsmDevice({ path, ioctl }))).message).toContain('as root')
})

test('a device that hangs releases its caller', async () => {
  let answer = (): void => undefined
  const hanging = new Promise<Uint8Array>((resolve) => {
    answer = () => resolve(new Uint8Array(0))
  })
  expect((await failure(driver(() => hanging).open(50))).code).toBe('DEVICE_TIMEOUT')
  answer()
})

test('report data of another length never reaches the device', async () => {
  const { requests, open } = driver()
  expect((await failure((await open()).quote(Buffer.alloc(63)))).code).toBe('BINDING_INVALID')
  expect(requests.filter((request) => request.Attestation)).toEqual([])
})
