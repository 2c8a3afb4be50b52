import { readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { createTdxSimulator } from 'redoubt/attestation'
import { expect, test } from 'vitest'
import { manifestFile, redoubt, runHost } from '../../support/commands.js'
import { eventually, manifestOf, operatorKey, puppet } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { makeKeystore } from '../../support/keystores.js'

const manifest = manifestOf({
  signer: { use: 'signer', config: { chain: 'hoodi' } },
  da: puppet({
    calls: ['signer.pubkeys'],
    secrets: ['a', 'b', 'c'],
    connect: [{ parameter: 'node' }],
    listen: { api: { address: '127.0.0.1:0', tls: 'attested' } },
  }),
})
const outcome = (result) => [result.code, result.json().error?.code]

test('run, inspect and attest agree, and attest says what is unproven', async () => {
  const file = manifestFile(manifest)
  const host = await runHost(file)
  expect(Object.keys(host.ready)).toEqual(['event', 'workloadId', 'trustRoot', 'endpoints'])
  expect(Object.keys(host.endpoints)).toEqual(['control', 'da.api', 'da.puppet'])
  const inspected = (await redoubt(['inspect', file, '--json'])).json()
  const attest = (...flags) => redoubt(['attest', host.endpoints['da.api'], '--trust-root', host.trustRoot, ...flags])

  const certificate = join(dirname(file), 'cert.pem')
  const pinned = await attest(
    '--json',
    '--workload-id',
    inspected.workloadId,
    '--listener',
    'da.api',
    '--save-cert',
    certificate,
  )
  const { workloadId, modules, registers } = inspected
  expect(pinned.json()).toMatchObject({
    ok: true,
    simulated: true,
    listener: 'da.api',
    modulesProven: true,
    workloadId,
    modules,
    registers,
  })
  expect(readFileSync(certificate, 'utf8')).toContain('BEGIN CERTIFICATE')
  expect((await attest()).stdout).toMatch(
    /Nothing is pinned.*module list is unproven.*Module da.*operator-chosen \(parameter node\)/s,
  )

  const mismatch = await attest('--json', '--workload-id', '11'.repeat(32))
  expect([...outcome(mismatch), mismatch.json().workloadId]).toEqual([2, 'WORKLOAD_MISMATCH', workloadId])
  expect(outcome(await attest('--json', '--listener', 'control'))).toEqual([2, 'LISTENER_MISMATCH'])
  expect(outcome(await redoubt(['attest', host.endpoints.control, '--json']))).toEqual([2, 'ROOT_UNTRUSTED'])

  const measurements = join(dirname(file), 'boot.json')
  writeFileSync(measurements, JSON.stringify({ ...pinned.json().registers, rtmr3: '00'.repeat(48) }))
  expect((await redoubt(['inspect', file, '--json', '--measurements', measurements])).json().workloadIds).toEqual([
    workloadId,
  ])

  const input = (await host.fetch('/v1/evidence?nonce=0102')).text
  const verify = (nonce) =>
    redoubt(['verify', '-', '--json', '--trust-root', host.trustRoot, '--nonce', nonce], { input })
  expect(outcome(await verify('0x0102'))).toEqual([0, undefined])
  expect(outcome(await verify('0x0103'))).toEqual([2, 'BINDING_MISMATCH'])
  host.child.kill('SIGINT')
  expect(await host.exited).toBe(0)
  expect(outcome(await redoubt(['attest', host.endpoints.control, '--json']))).toEqual([1, 'CONNECTION_FAILED'])
})

test('provision takes files, standard input, variables and keystores, and needs a pin', async () => {
  const host = await runHost(manifestFile(manifest))
  const key = await makeKeystore('pass word')
  const cwd = folderWith({
    'keystore.json': `\uFEFF${JSON.stringify(key.keystore)}`,
    password: Buffer.from('\uFEFFpass word\r\n', 'utf16le'),
    wrong: 'no',
    operator: `${operatorKey}\n`,
    a: 'from a file',
  })
  const provision = (...flags) =>
    redoubt(
      [
        'provision',
        host.endpoints.control,
        '--json',
        '--trust-root',
        host.trustRoot,
        '--operator-key',
        'operator',
        ...flags,
      ],
      {
        cwd,
        input: 'from input',
        env: { C: 'from a variable' },
      },
    )
  const pin = ['--workload-id', host.workloadId]
  const keystore = ['--keystore', 'keystore.json', '--password-file']
  expect(outcome(await provision('--secret', 'da.a=a'))).toEqual([2, 'PROVISION_UNPINNED'])
  expect(outcome(await provision(...pin, ...keystore, 'wrong'))).toEqual([1, 'SECRET_REJECTED'])
  const values = [
    '--secret',
    'da.a=a',
    '--secret',
    'da.b=-',
    '--secret-env',
    'da.c=C',
    '--parameter',
    'da.node=127.0.0.1:1',
  ]
  expect(outcome(await provision(...pin, ...values, ...keystore, 'password'))).toEqual([0, undefined])
  const received = await eventually(() =>
    host.inModule('da', ({ secrets, bus }) =>
      Promise.all([...['a', 'b', 'c'].map(secrets.text), bus.call('signer.pubkeys')]),
    ),
  )
  expect(received).toEqual(['from a file', 'from input', 'from a variable', { pubkeys: [key.pubkey] }])

  const inArguments = await provision(...pin, '--operator-key', operatorKey)
  expect(outcome(inArguments)).toEqual([1, 'USAGE'])
  expect(inArguments.stdout + inArguments.stderr).not.toContain(operatorKey.slice(2))
})

test('verify relaxes each check only by its own flag, and exits 2 for a refusal and 1 for a mistake', async () => {
  const simulator = createTdxSimulator({ debug: true, outOfDate: true })
  const cwd = folderWith({
    'quote.bin': await simulator.quote(new Uint8Array(64)),
    'collateral.json': JSON.stringify(simulator.endorsements().collateral),
    'root.pem': simulator.trustRoot,
  })
  const verify = (...flags) =>
    redoubt(
      ['verify', 'quote.bin', '--json', '--trust-root', 'root.pem', '--collateral', 'collateral.json', ...flags],
      { cwd },
    )
  const relaxed = ['--allow-debug', '--allow-tcb', 'SWHardeningNeeded,OutOfDate']
  expect(outcome(await verify('--allow-debug'))).toEqual([2, 'TCB_NOT_ALLOWED'])
  expect(outcome(await verify('--allow-tcb', 'OutOfDate'))).toEqual([2, 'DEBUG_NOT_ALLOWED'])
  const accepted = (await verify(...relaxed, '--at', new Date().toISOString())).json()
  expect(accepted).toMatchObject({ ok: true, debug: true, tcbStatus: 'OutOfDate' })
  expect((await verify(...relaxed, '--at', String(Math.floor(Date.now() / 1000) + 90 * 86_400))).code).toBe(2)
  for (const time of ['yesterday', '2026-02-30', '1750377600000'])
    expect(outcome(await verify('--at', time))).toEqual([1, 'OPTION_INVALID'])
  expect(outcome(await verify('--collateral', 'absent.json'))).toEqual([1, 'FILE_UNREADABLE'])
  expect((await redoubt(['workload-id', 'quote.bin', '--json'], { cwd })).json()).toEqual({
    workloadIds: [accepted.workloadId],
  })
})

test('every command has help, and a usage mistake exits 1 in the same JSON', async () => {
  for (const command of ['run', 'inspect', 'verify', 'attest', 'workload-id', 'provision']) {
    expect(await redoubt([command, '--help'])).toMatchObject({ code: 0, stdout: expect.stringContaining('--json') })
  }
  expect(outcome(await redoubt(['verify', '--json']))).toEqual([1, 'USAGE'])
  expect(await redoubt(['atest'])).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('attest') })
  expect(outcome(await redoubt(['run', manifestFile(manifestOf({})), '--json', '--platform', 'sgx']))).toEqual([
    1,
    'OPTION_INVALID',
  ])
})
