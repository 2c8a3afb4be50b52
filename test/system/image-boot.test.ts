// Real images under emulated QEMU. No guest has a way out, and AF_VSOCK is opened only inside a guest.
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Signature, verify } from '@chainsafe/blst'
import { packKeystores } from 'redoubt'
import { replayEventLog } from 'redoubt/attestation'
import { bootImage } from 'redoubt/image'
import { expect, onTestFinished, test, vi } from 'vitest'
import { redoubt } from '../support/commands.js'
import { driverFor, failureOf } from '../support/enclaves.js'
import { folderWith } from '../support/folders.js'
import { bootArguments, bootGuest, build, imageManifest, measure, openPuppet, SLOW } from '../support/images.js'
import { makeKeystore } from '../support/keystores.js'
import { compileProbe, probeEntry } from '../support/programs.js'
import { tryEverything } from '../support/sandbox-probes.js'
import { commitmentRoot, SIGNER_CHAIN } from '../support/signer-api.js'
import { guestNetwork } from './guest-network.js'

const STORE_KEY = { 'store-key': randomBytes(32) }
const store = { key: 'operator', quota: '64MiB' }

const patiently = (check) => vi.waitFor(check, { timeout: 400_000, interval: 250 })
const running = (guest) => patiently(async () => expect((await guest.fetch('/health')).json().status).toBe('ok'))
const put = (guest, key, value) =>
  guest.inModule('probe', ({ store }, [name, data]) => store.put(name, data), [key, value])
const get = (guest, key) => guest.inModule('probe', ({ store }, name) => store.get(name), key)

async function attest(guest, image, listener = 'control') {
  const flags = ['--trust-root', guest.trustRoot, '--policy', join(image.out, 'policy.json'), '--offline', '--json']
  const result = await redoubt(['attest', guest.endpoints[listener], ...flags])
  expect(result.code, result.stdout).toBe(0)
  return result.json()
}

/** A boot that ends by itself: QEMU exits only because the guest powers off. */
async function failedBoot(folder, flags) {
  const result = await redoubt(bootArguments(folder, flags))
  expect(result.code).toBe(1)
  return { ...result.json().error, console: result.stderr }
}

test(
  'a TDX image attests, takes secrets, signs, confines modules and programs, and keeps its store',
  SLOW,
  async () => {
    const signingId = `0x${'6a'.repeat(32)}`
    const signer = { use: 'signer', config: { chain: SIGNER_CHAIN, callers: { probe: { signing_id: signingId } } } }
    const probe = openPuppet(8000, { calls: ['signer.sign'], secrets: ['token'], store: true, memory: '128MiB' })
    const program = probeEntry(compileProbe(folderWith()), { calls: ['signer.api'], data: true }, '0.0.0.0:8001')
    const image = await build(imageManifest({ signer, probe, program }, { store }), 'tdx', ['--simulator'])
    const predicted = await measure(image.out)
    const key = await makeKeystore()
    const secrets = { ...STORE_KEY, 'probe.token': 'only for the probe', 'signer.keystores': packKeystores([key]) }

    const logs = []
    const booted = await bootImage(image.out, { isolated: true, log: { write: (line) => logs.push(JSON.parse(line)) } })
    onTestFinished(() => booted.kill())
    const guest = { ...booted, ...driverFor(booted, logs) }
    const attested = await attest(guest, image)
    expect(attested).toMatchObject({ simulated: true, workloadId: predicted.workloadId, modulesProven: true })
    expect(attested.modules.map(({ name }) => name)).toEqual(['probe', 'program', 'signer'])
    // Debian's kernel cannot extend RTMR3, so the simulator does not either.
    expect(attested.registers.rtmr3).toBe(`0x${'00'.repeat(48)}`)
    expect(image.commandLine).toMatch(/ redoubt\.log=[0-9a-f]{96} redoubt\.simulator=/)

    await guest.provision(secrets)
    await running(guest)
    expect(await guest.inModule('probe', ({ secrets }) => secrets.text('token'))).toBe('only for the probe')
    const objectRoot = `0x${'01'.repeat(32)}`
    const request = { pubkey: key.pubkey, objectRoot, nonce: 7n }
    const { signature } = await guest.inModule(
      'probe',
      ({ bus }, sent) => bus.call('signer.sign', sent, { timeoutMs: 120_000 }),
      request,
    )
    expect(verify(commitmentRoot(objectRoot, signingId, 7n), key.publicKey, Signature.fromHex(signature))).toBe(true)

    const outcomes = await guest.inModule('probe', tryEverything, {
      folder: '/etc',
      file: 'hosts',
      tcpPort: 7936,
      udpPort: 123,
    })
    expect(Object.keys(outcomes)).toHaveLength(14)
    expect(Object.entries(outcomes).filter(([, code]) => !['EPERM', 'EACCES', 'ENOENT'].includes(code))).toEqual([])
    expect(guest.starts('probe')[0]).toMatchObject({
      confinement: ['namespaces', 'landlock', 'seccomp'],
      memoryLimit: 'cgroup',
    })
    await failureOf(guest.inModule('probe', () => Array.from({ length: 64 }, () => Buffer.alloc(2 ** 24, 1)).length))
    await patiently(() => expect(guest.starts('probe')).toHaveLength(2))
    expect(logs.find(({ level, module }) => level === 'error' && module === 'probe').msg).toContain('memory')

    const ask = async (path) => (await guest.fetch(`/${path}`, { listener: 'program.api' })).text
    const signerApi = /CB_SIGNER_URL=http:..(.*)/.exec(await ask('env'))[1]
    expect(await ask(`get/${signerApi}/signer/v1/get_pubkeys`)).toContain(key.pubkey)
    const tried = []
    for (const path of ['root/27', 'append//data/a', 'read//redoubt-image.json', 'get/10.0.2.15:7936', 'fork'])
      tried.push(await ask(path))
    expect(tried).toEqual(['3', 'ok', 'ENOENT', 'ECONNREFUSED', 'EPERM'])

    await put(guest, 'note', 'written just before the power was cut')
    await booted.kill()
    expect(JSON.stringify(logs)).not.toContain('only for the probe')

    const again = await bootGuest(image.out, ['--boot', 'direct'])
    expect((await attest(again, image)).workloadId).toBe(predicted.workloadId)
    await again.provision(secrets)
    await running(again)
    expect(await get(again, 'note')).toBe('written just before the power was cut')
    again.child.kill('SIGTERM')
    expect(await again.exited).toBe(0)
    expect(again.logs.at(-1).msg).toContain('Power down')
  },
)

test('an Azure image boots from its VHD as predicted, with a static address, DNS and NTP', SLOW, async () => {
  const settings = {
    // As on GCP, the gateway lies outside the subnet.
    network: { address: '10.0.2.77/32', gateway: '10.0.2.2' },
    dns: ['10.0.2.3'],
    ntp: ['time.test'],
    kernel_arguments: ['EXTRA=1'],
  }
  const probe = openPuppet(8000, { connect: ['self.test:9100'] })
  const image = await build(
    imageManifest({ probe }, { image: settings, metrics: { listen: '0.0.0.0:9100' } }),
    'azure',
    ['--simulator'],
  )
  const { events } = await measure(image.out)
  // Beyond 2036, where NTP's seconds wrap.
  const year2040 = Date.UTC(2040, 5)
  const network = await guestNetwork({ 'time.test': '10.0.2.2', 'self.test': '10.0.2.77' }, () => year2040)
  const guest = await bootGuest(image.out, ['--tpm', '--', ...network.qemuArguments])

  const logged = replayEventLog(readFileSync(guest.bootLog)).events.filter(({ register }) =>
    /^pcr(4|9|11)$/.test(register),
  )
  const byRegister = (list) =>
    list.map(({ register, digest }) => [register, digest]).sort(([a], [b]) => a.localeCompare(b))
  expect(events).toHaveLength(14)
  expect(byRegister(logged)).toEqual(byRegister(events))
  expect((await measure(image.out, ['--event-log', guest.bootLog])).checked).toEqual([
    'pcr4',
    'pcr9',
    'pcr11',
    'pcr12',
    'pcr13',
  ])

  expect(await guest.inModule('probe', () => new Date().getUTCFullYear())).toBe(2040)
  const answer = await guest.inModule('probe', async ({ network, require }) => {
    const socket = await network.connect('self.test:9100')
    socket.write('GET /health HTTP/1.0\r\n\r\n')
    return require('node:stream/consumers').text(socket)
  })
  expect(answer).toContain('"status":"ok"')
  expect(network.asked).toEqual(expect.arrayContaining(['time.test', 'self.test']))
})

test('a Nitro image carries its bus, ports, connections, logs, metrics and store over vsock', SLOW, async () => {
  const probe = openPuppet(8000, {
    connect: ['127.0.0.1:8001', '127.0.0.1:9'],
    store: true,
    listen: { echo: { address: '127.0.0.1:8001' } },
  })
  const image = await build(imageManifest({ probe }, { store }), 'nitro', ['--simulator'])
  const predicted = await measure(image.out)
  const guest = await bootGuest(image.out)
  expect(await attest(guest, image)).toMatchObject({ platform: 'nitro', workloadId: predicted.workloadId })
  await guest.provision(STORE_KEY)
  await running(guest)

  // Out through the parent to one of its ports, and in again, with a half-close each way.
  const echoed = await guest.inModule('probe', async ({ network, require }) => {
    network.listen('echo', (socket) => Object.assign(socket, { allowHalfOpen: true }).pipe(socket))
    const sent = require('node:crypto').randomBytes(3 * 2 ** 20)
    const socket = await network.connect('127.0.0.1:8001')
    return sent.equals(await require('node:stream/consumers').buffer(socket.end(sent)))
  })
  expect(echoed).toBe(true)
  expect((await failureOf(guest.inModule('probe', ({ network }) => network.connect('127.0.0.1:9')))).code).toBe(
    'ECONNREFUSED',
  )
  const large = randomBytes(1.5 * 2 ** 20)
  await put(guest, 'large', large)

  const metrics = await (await fetch(`${guest.endpoints['parent.metrics']}/metrics`)).text()
  const metric = (name) =>
    Number(
      metrics
        .split('\n')
        .find((line) => line.startsWith(`${name} `))
        ?.split(' ')[1],
    )
  expect(metric('redoubt_parent_heartbeats_total')).toBe(1)
  expect(metric('redoubt_parent_connections_total{direction="outbound"}')).toBe(1)
  expect(metric('redoubt_parent_connections_total{direction="inbound"}')).toBeGreaterThan(4)
  expect(metric('redoubt_parent_store_written_bytes_total')).toBeGreaterThan(large.length)
  expect(metric('redoubt_module_up{module="probe"}')).toBe(1)
  expect(guest.logs.find(({ msg }) => msg === 'The clock is set').from).toBe('the parent')
  guest.child.kill('SIGTERM')
  expect(await guest.exited).toBe(0)

  const again = await bootGuest(image.out)
  await again.provision(STORE_KEY)
  await running(again)
  expect(large.equals(await get(again, 'large'))).toBe(true)
})

test('init refuses another command line and weak entropy, and powers off when the host dies', SLOW, async () => {
  const folder = folderWith({
    'broken.js': "export default { name: 'broken', start() { throw new Error('no luck') } }",
  })
  const image = await build(imageManifest({ broken: { source: join(folder, 'broken.js') } }), 'tdx', ['--simulator'])
  const direct = ['--boot', 'direct']

  const words = 'NODE_OPTIONS=--import=data:text/javascript,console.log(6*7000+42) LD_DEBUG=libs -- --version'
  const injected = await failedBoot(image.out, [
    ...direct,
    '--tpm',
    '--',
    '-append',
    `console=ttyS0 quiet panic=-1 ${words}`,
  ])
  expect(injected.code).toBe('COMMAND_LINE_CHANGED')
  expect(injected.console).not.toMatch(/"msg":"42042"|find library/)
  const checked = await redoubt([
    'image',
    'measure',
    image.out,
    ...direct,
    '--event-log',
    join(image.out, 'state/tpm-log.bin'),
    '--json',
  ])
  expect([checked.code, checked.json().error.message]).toEqual([2, expect.stringContaining('event 1 of PCR9')])

  const bypassed = await failedBoot(image.out, [
    ...direct,
    '--',
    '-append',
    'console=ttyS0 quiet panic=-1 rdinit=/usr/bin/node -- -p 6*7000+42',
  ])
  expect(bypassed.console).toContain('Failed to execute /usr/bin/node (error -13)')
  expect(bypassed.console).not.toContain('42042')

  expect((await failedBoot(image.out, [...direct, '--', '-cpu', 'max,-rdrand,-rdseed'])).code).toBe('ENTROPY_WEAK')

  const died = await failedBoot(image.out, direct)
  expect(died.message).toMatch(/broken.*no luck/)
  expect(died.console).toContain('Power down')
})

test('an image for hardware never falls back to the simulator', SLOW, async () => {
  const image = await build(imageManifest({}, { image: { offline: true } }), 'tdx')
  const failure = await failedBoot(image.out, ['--tpm'])
  expect(failure).toMatchObject({ code: 'DEVICE_ABSENT', message: expect.stringContaining('--simulator') })

  // The TPM sees what TDX would fold into RTMR1 and RTMR2, with the partition table in PCR 5.
  const logged = replayEventLog(readFileSync(join(image.out, 'state/tpm-log.bin')), { bank: 'sha384' }).events.map(
    ({ digest }) => digest,
  )
  const { events } = await measure(image.out)
  expect(events).toHaveLength(9)
  expect(events.filter(({ digest }) => !logged.includes(digest))).toEqual([])
})
