import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { reportDataFor } from '../../attestation/binding.js'
import { buildModuleLog } from '../../attestation/module-log.js'
import { openAzureDevice } from '../../attestation/platform/azure-device.js'
import { COMMAND } from '../../attestation/platform/tpm-commands.js'
import type { AzureFacts } from '../../attestation/verified.js'
import { verifyEvidence } from '../../attestation/verifier.js'
import { toPem } from '../../attestation/x509/pem.js'
import { sha256, toHex } from '../../base/bytes.js'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { issuerAt } from '../unit/attestation/azure-machine.js'
import { failure, LOG, WORKLOAD } from '../unit/attestation/fixtures.js'
import { isReportRead, startAzureMachine } from './azure-stand-in.js'

const challenge = (nonce: string) => reportDataFor({ kind: 'challenge', nonce })
const errorResponse = (code: string) => Buffer.from(`80010000000a${code.padStart(8, '0')}`, 'hex')

async function start(options = {}, machineOptions = {}) {
  const machine = await startAzureMachine(machineOptions)
  const device = await openAzureDevice({ ...machine.options, ...options })
  const attest = async (nonce = '0x01', more = {}) =>
    (await verifyEvidence(await device.quote(challenge(nonce)), {
      ...machine.cloud.trust,
      offline: true,
      nonce,
      ...more,
    })) as AzureFacts
  const pcr = async (index: number) => /0x\w+/.exec(await machine.tool(`pcrread sha256:${index}`))?.[0].toLowerCase()
  return { ...machine, device, attest, pcr }
}

describe('measuring', () => {
  test('the module log goes into PCR 15, and a verifier reads the modules from the quote', async () => {
    const { device, attest, tool, pcr } = await start()
    await tool(`pcrextend 4:sha256=${sha256('image').toString('hex')}`)
    await device.measure(LOG)
    for (const digest of LOG.digests) await tool(`pcrextend 16:sha256=${sha256(digest).toString('hex')}`)
    expect(await attest('0x01', { eventLog: LOG.text })).toMatchObject({
      platform: 'azure-tdx',
      azure: { akCertified: true },
      registers: { pcr4: toHex(sha256(Buffer.alloc(32), sha256('image'))), pcr15: await pcr(16) },
      modules: [{ name: 'da' }, { name: 'signer' }],
    })
  })

  test('a restarted host may bring the same log, and no other', async () => {
    const { device, options, pcr } = await start()
    await device.measure(LOG)
    const measured = await pcr(15)
    const restarted = await openAzureDevice(options)
    await restarted.measure(LOG)
    expect((await failure(restarted.measure(buildModuleLog({ ...WORKLOAD, modules: [] })))).code).toBe(
      'MEASUREMENT_CONFLICT',
    )
    expect(await pcr(15)).toBe(measured)
  })
})

describe('quoting', () => {
  test('requests at the same time each get their own user data', async () => {
    const { attest } = await start()
    const nonces = ['0x01', '0x02', '0x03']
    const results = await Promise.all(nonces.map((nonce) => attest(nonce)))
    expect(results.map(({ reportData }) => reportData)).toEqual(nonces.map((nonce) => toHex(challenge(nonce))))
  })

  test('it waits until the report carries the new user data', async () => {
    const { attest, behaviour, requests } = await start()
    behaviour.staleReads = 3
    expect((await attest()).reportData).toBe(toHex(challenge('0x01')))
    expect(behaviour.staleReads).toBe(-1)
    expect(requests.filter((path) => path === '/acc/tdquote')).toHaveLength(1)
  })

  test('a report that is renewed between the pieces of a read is read again', async () => {
    const { attest, behaviour, renewReport } = await start()
    behaviour.staleReads = 1
    behaviour.intercept = async (_, command) => void (isReportRead(command, 1024) && (await renewReport()))
    expect((await attest()).reportData).toBe(toHex(challenge('0x01')))
    expect(behaviour.staleReads).toBe(-1)
  })

  test("another program's user data, of another size, is replaced", async () => {
    const { attest, behaviour, writeUserData } = await start()
    let interferences = 1
    behaviour.intercept = async (_, command) =>
      void (isReportRead(command, 0) && interferences-- > 0 && (await writeUserData(Buffer.alloc(32, 9))))
    expect((await attest()).reportData).toBe(toHex(challenge('0x01')))
    expect(interferences).toBe(-1)
  })

  test('a PCR that changes after the quote leads to a new quote, but not for ever', async () => {
    const { attest, behaviour, tool, pcr } = await start()
    let changes = 1
    behaviour.intercept = async (code) =>
      void (code === COMMAND.PCR_Read && changes-- > 0 && (await tool(`pcrextend 10:sha256=${'ab'.repeat(32)}`)))
    expect((await attest()).registers.pcr10).toBe(await pcr(10))
    changes = Number.POSITIVE_INFINITY
    expect((await failure(attest())).message).toContain('A PCR changed during each of 8 attempts')
  })

  test('a command is sent again on TPM_RC_RETRY, and other errors are named', async () => {
    const { attest, behaviour } = await start()
    let busy = 3
    behaviour.intercept = async (code) => (code === COMMAND.Quote && busy-- > 0 ? errorResponse('922') : undefined)
    expect((await attest()).azure.akCertified).toBe(true)
    for (const error of ['922', '9a2']) {
      behaviour.intercept = async (code) => (code === COMMAND.Quote ? errorResponse(error) : undefined)
      expect(await failure(attest())).toMatchObject({
        code: 'DEVICE_FAILED',
        message: expect.stringContaining(`TPM2_Quote on 0x81000003 with the error 0x${error}`),
      })
    }
  })

  test("a quote service's bad replies are named", async () => {
    const { attest, behaviour, cloud } = await start()
    const quoting = (quote: Uint8Array) => JSON.stringify({ quote: Buffer.from(quote).toString('base64url') })
    for (const [status, body, finding] of [
      [503, '', 'the status is 503'],
      [200, '<html>', 'not JSON'],
      [200, ' '.repeat(200_000), 'over the limit'],
      [200, quoting(Buffer.alloc(0)), 'cut short'],
      [200, quoting(await cloud.td.quote(Buffer.alloc(64))), 'another report'],
    ] as const) {
      behaviour.quoteReply = { status, body }
      expect(await failure(attest())).toMatchObject({ code: 'QUOTE_FAILED', message: expect.stringContaining(finding) })
    }
  })

  test.each([
    ['the TPM', { intercept: async () => 'silence' as const }],
    ['the paravisor', { staleReads: Number.POSITIVE_INFINITY }],
    ['the quote service', { quoteReply: 'silence' as const }],
  ])('silence from %s ends in a time-out, and the next quote works', async (_, fault) => {
    const { attest, behaviour } = await start({ timeoutMs: 4000 })
    Object.assign(behaviour, fault)
    expect((await failure(attest())).code).toBe('DEVICE_TIMEOUT')
    Object.assign(behaviour, { intercept: undefined, staleReads: 0, quoteReply: undefined })
    expect((await attest('0x02')).reportData).toBe(toHex(challenge('0x02')))
  })
})

describe("the key's certificate", () => {
  test('has its intermediates fetched once, from the first address that answers', async () => {
    const { attest, requests } = await start()
    await attest()
    expect(requests).toEqual(['/gone.cer', '/ca.cer', '/root.cer', '/acc/tdquote'])
  })

  test('needs no fetching when the intermediates are given', async () => {
    const { options, cloud, requests } = await startAzureMachine()
    const device = await openAzureDevice({ ...options, intermediates: toPem(cloud.ca.der) })
    expect(await verifyEvidence(await device.quote(Buffer.alloc(64)), { ...cloud.trust, offline: true })).toMatchObject(
      { azure: { akCertified: true } },
    )
    expect(requests).toEqual(['/acc/tdquote'])
  })

  test('is left out until the paravisor has one', async () => {
    const { attest, storeCertificate, cloud, key, origin } = await start({}, { certified: false })
    expect((await failure(attest())).code).toBe('ATTESTATION_KEY_UNCERTIFIED')
    await storeCertificate(cloud.certify(key, { extensions: [issuerAt(`${origin}/ca.cer`)] }))
    expect((await attest()).azure.akCertified).toBe(true)
  })

  test('stops the device from opening when its issuer is nowhere to be had', async () => {
    const { options, storeCertificate, cloud, key, origin } = await startAzureMachine()
    await storeCertificate(cloud.certify(key, { extensions: [issuerAt(`${origin}/gone.cer`, `${origin}/root.cer`)] }))
    expect((await failure(openAzureDevice(options))).message).toMatch(/status is 404.*another certificate is there/)
  })
})

test("what is not Azure's vTPM is refused, and a plain file is left as it was", async () => {
  const { options, tool, behaviour } = await startAzureMachine()
  const folder = makeFolder({ notes: 'mine' })
  onTestFinished(() => removeFolder(folder))
  const openWith = (change: object) => failure(openAzureDevice({ ...options, ...change }))
  expect((await openWith({ tpm: join(folder, 'missing') })).code).toBe('DEVICE_ABSENT')
  expect((await openWith({ tpm: join(folder, 'notes') })).message).toContain('is not a device')
  expect(readFileSync(join(folder, 'notes'), 'utf8')).toBe('mine')
  expect((await openWith({ quoteService: '127.0.0.1:1' })).code).toBe('OPTION_INVALID')
  expect((await openWith({ intermediates: 'chain.pem' })).code).toBe('OPTION_INVALID')
  await tool('nvundefine -C o 0x1400001')
  expect(await openWith({})).toMatchObject({ code: 'DEVICE_ABSENT', message: expect.stringContaining('no HCL report') })
  behaviour.intercept = async () => Buffer.from('8001ffffffff00000000', 'hex')
  expect((await openWith({})).message).toContain('a response claims 4294967295 bytes')
})
