import { truncateSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { verifyEvidence } from 'redoubt/attestation'
import { expect, onTestFinished, test, vi } from 'vitest'
import { createAuthority } from '../../../attestation/simulator/authority.js'
import { issueCollateral } from '../../../attestation/simulator/collateral.js'
import { simulateUnder } from '../../../attestation/simulator/tdx-simulator.js'
import { collateralService, repliesOf } from '../../support/collateral-service.js'
import { manifestFile, redoubt, runHost } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const manifest = manifestOf({ m: puppet({ secrets: ['token'] }) })

test('one manifest runs, verifies and takes secrets on sim-tdx and on sim-nitro, under two workload IDs', async () => {
  const file = manifestFile(manifest)
  const ids = new Set()
  for (const [name, platform, boots] of [
    ['sim-tdx', 'tdx', ['mrtd', 'rtmr1', 'rtmr2']],
    ['sim-nitro', 'nitro', ['pcr0', 'pcr1', 'pcr2']],
  ]) {
    const host = await runHost(file, { flags: ['--platform', name] })
    const { workloadId, modules, registers, eventLog } = (
      await redoubt(['inspect', file, '--json', '--platform', name])
    ).json()
    const attest = (...flags) => redoubt(['attest', host.endpoints.control, '--trust-root', host.trustRoot, ...flags])
    const result = (await attest('--json', '--workload-id', workloadId)).json()
    expect(result).toMatchObject({
      ok: true,
      platform,
      simulated: true,
      fresh: true,
      modulesProven: true,
      modules,
      registers,
    })
    ids.add(workloadId)

    const measurements = Object.fromEntries(boots.map((register) => [register, result.registers[register]]))
    const policy = {
      measurements: [{ attestation_type: platform === 'tdx' ? 'dcap-tdx' : 'aws-nitro', measurements }],
      modules: { m: { hash: modules[0].hash } },
      other_modules: false,
    }
    expect((await host.provision({ 'm.token': 'sent' }, { workloadId: undefined, policy })).ok).toBe(true)
    expect(await host.inModule('m', ({ secrets }) => secrets.text('token'))).toBe('sent')

    const path = join(dirname(file), 'file.json')
    writeFileSync(path, JSON.stringify(policy))
    expect((await attest('--policy', path)).stdout).toMatch(
      /^Accepted.\nProved\n.*✓ It runs the modules below.*Not proved\n.*simulated/s,
    )
    writeFileSync(path, eventLog.replace('"token"', '"other"'))
    const refused = await attest('--expected-log', path)
    expect([refused.code, refused.stdout]).toEqual([2, ''])
    expect(refused.stderr).toMatch(/^Refused.\nProved\n.*EVENT_LOG_MISMATCH: .*secrets/s)
    writeFileSync(path, JSON.stringify(result.registers))
    expect((await redoubt(['inspect', file, '--json', '--measurements', path])).json()).toMatchObject({
      platform,
      workloadId,
    })
  }
  expect(ids.size).toBe(2)
})

test('secrets go nowhere under a policy whose matching record leaves the boot free', async () => {
  const enclave = await boot(manifest)
  const { registers } = await verifyEvidence(await enclave.evidence('01'), enclave.checks)
  const record = (measurements) => ({ attestation_type: 'dcap-tdx', measurements })
  const weak = record({ rtmr3: registers.rtmr3 })
  const strong = record({ mrtd: registers.rtmr0, rtmr1: registers.rtmr0, rtmr2: registers.rtmr0 })
  for (const policy of [[weak], [weak, strong]]) {
    expect((await failureOf(enclave.provision({ 'm.token': 'x' }, { workloadId: undefined, policy }))).code).toBe(
      'PROVISION_UNPINNED',
    )
  }
})

test('a running enclave fetches collateral again before it expires, through a failure of the service', async () => {
  const authority = createAuthority({})
  // The date stands still, so the first collateral is always about to expire and never does.
  vi.setSystemTime(Date.now())
  onTestFinished(() => void vi.useRealTimers())
  const platform = simulateUnder(authority, {})
  const lifeMs = Date.parse(JSON.parse(issueCollateral(authority, {}, 0).tcb_info).nextUpdate)
  const service = await collateralService(issueCollateral(authority, {}, Date.now() - lifeMs + 2000))
  const enclave = await boot(manifestOf({}), { platform, pccs: service.url })
  expect((await enclave.evidence('01')).collateral).toEqual(service.collateral)

  service.collateral = issueCollateral(authority, {}, Date.now())
  service.intercept = (_, response) =>
    !enclave.logs.some(({ msg }) => msg.includes('not refreshed')) && response.writeHead(403).end()
  await eventually(async () => expect((await enclave.evidence('01')).collateral).toEqual(service.collateral))
  const expiry = /^redoubt_collateral_expiry_timestamp_seconds (\d+)/m.exec((await enclave.fetch('/metrics')).text)[1]
  expect(Number(expiry) * 1000).toBe(Date.parse(JSON.parse(service.collateral.tcb_info).nextUpdate))
  const before = service.requests.length
  await boot(manifestOf({}), { platform: simulateUnder(authority, {}), pccs: service.url, offline: true })
  expect(service.requests).toHaveLength(before)
})

test('verify reads text on standard input, takes a folder of replies, fetches with a cache, and refuses 100 MB', async () => {
  const platform = simulateUnder(createAuthority({}), {})
  const { collateral } = platform.endorsements()
  const service = await collateralService(collateral)
  const replies = Object.values(repliesOf(collateral)).map(({ body }, at) => [`replies/${at}`, body])
  const cwd = folderWith({
    'root.pem': platform.trustRoot,
    'replies/chain.pem': collateral.tcb_info_issuer_chain,
    ...Object.fromEntries(replies),
    big: '',
  })
  truncateSync(join(cwd, 'big'), 1e8)
  const input = Buffer.from(await platform.quote(Buffer.alloc(64))).toString('base64')
  const verify = async (...flags) =>
    (await redoubt(['verify', '-', '--trust-root', 'root.pem', '--cache', 'cache', ...flags], { cwd, input })).code
  expect([await verify('--collateral', 'replies'), await verify('--pccs', service.url, '--offline')]).toEqual([0, 1])
  expect(service.requests).toEqual([])
  expect([await verify('--pccs', service.url), await verify('--offline')]).toEqual([0, 0])
  expect(await redoubt(['verify', 'big'], { cwd })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('over the limit'),
  })
})
