/**
 * Runs a module in a real, sandboxed, simulated enclave, for any test runner.
 *
 * @module
 */
import { mkdtemp, readFile, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Devnet } from 'redoubt/devnet'
import { createAttestedFetch } from '../../attestation/index.js'
import { type Hex, sha256 } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { awaitedBy, isRunning } from '../../runtime/host/control/health.js'
import type { Values } from '../../runtime/host/plan.js'
import { type Contract, clientOf, type JsonObject } from '../../runtime/module/index.js'
import type { ModuleInput } from '../../runtime/plan/manifest/schema.js'
import { STORE_KEY_NAME } from '../../runtime/provisioning/protocol.js'
import { type Enclave, provision, startEnclave } from '../index.js'
import { type Bridged, openBridged } from './bridged.js'
import { startOfSlot, testClock } from './clock.js'
import { modulesFor, readSubject, type Subject } from './manifest.js'
import { checkOptionNames, type LogLine, type StartModuleOptions, type TestedModule } from './options.js'

export type { StandIn, StandInService } from './bridged.js'
export type { DevnetFacts, LogLine, StartModuleOptions, TestClock, TestedModule } from './options.js'

/** The second account of the well-known test mnemonic. */
const OPERATOR = {
  address: '0x70997970C51812dc3A010C7d01b50e0d17dc79C8',
  key: '0x59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d',
} as const
const CALLER = 'test'
const POLL_MS = 10

type Options = StartModuleOptions<Contract, unknown>
type Closer = () => unknown

/**
 * Resolves once every module is running, and rejects with the cause if one cannot.
 *
 * @param where A manifest, or a module's source file or built folder.
 * @example
 * const module = await startModule('./counter.ts', { contract: counter, store: true })
 * assert.equal(await module.client.add({ amount: 2 }), 2)
 * await module.close()
 */
export async function startModule<Of extends Contract = Record<never, never>, Config = JsonObject>(
  where: string | URL,
  options: StartModuleOptions<Of, Config> = {},
): Promise<TestedModule<Of>> {
  checkOptionNames(options)
  const closers: Closer[] = []
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer()
  }
  try {
    return {
      ...((await assemble(await readSubject(where, options), options, closers)) as Omit<TestedModule<Of>, 'close'>),
      close,
    }
  } catch (error) {
    await close()
    throw error
  }
}

async function assemble(
  subject: Subject,
  options: Options,
  closers: Closer[],
): Promise<Omit<TestedModule<Contract>, 'close'>> {
  const { contract = {}, serves = [], standIns = {}, sandbox = true } = options
  const qualified = (name: string): string => (name.includes('.') ? name : `${subject.name}.${name}`)
  const entries: Record<string, ModuleInput> = {}
  const open = async (...args: Parameters<typeof openBridged>): Promise<Bridged> => {
    const bridged = await openBridged(...args)
    closers.push(bridged.close)
    return bridged
  }
  for (const [name, services] of Object.entries(standIns)) entries[name] = (await open(services, [])).entry
  const calls = [...Object.keys(contract), ...serves].map(qualified)
  const { entry, bus } = await open({}, calls)
  if (calls.length > 0) entries[CALLER] = entry

  const logs: LogLine[] = []
  const given = Object.entries({ ...options.secrets, ...options.parameters })
  const values = Object.fromEntries(given.map(([name, value]) => [qualified(name), value]))
  const { enclave, devnet } = await launch(subject, options, { entries, values, logs }, closers)
  const checks = {
    workloadId: enclave.workloadId as Hex,
    trustRoot: await readFile(enclave.trustRoot as string),
    allowNoSandbox: !sandbox,
  }
  if (subject.manifest.store?.key === 'operator') values[STORE_KEY_NAME] = sha256('redoubt/testing')
  if (!devnet && Object.keys(values).length > 0) {
    const { results } = await provision(enclave.endpoints.control, { ...checks, operator: OPERATOR.key, values })
    const { name, error } = results.find((result) => result.error) ?? {}
    if (error) throw new CodedError(error.code, `${name} was refused. ${error.message}`)
  }
  await untilRunning(enclave, logs)

  const attested = createAttestedFetch(checks)
  closers.push(attested.close)
  return {
    enclave,
    devnet,
    checks,
    logs,
    bus: {
      call: (service, ...rest) => bus.call(qualified(service), ...rest),
      stream: (service, ...rest) => bus.stream(qualified(service), ...rest),
    },
    client: clientOf(contract, bus, subject.name),
    clock: testClock(options.clock, enclave.setTime),
    async fetch(listener, path = '/', init) {
      const base = enclave.endpoints[listener === 'control' ? listener : qualified(listener)]
      if (!base)
        throw new CodedError(
          'OPTION_INVALID',
          `There is no listener "${listener}". There are: ${Object.keys(enclave.endpoints).join(', ')}.`,
        )
      return (base.startsWith('https:') ? attested : fetch)(new URL(path, base), init)
    },
  }
}

async function launch(
  subject: Subject,
  options: Options,
  { entries, values, logs }: { entries: Record<string, ModuleInput>; values: Values; logs: LogLine[] },
  closers: Closer[],
): Promise<{ enclave: Enclave; devnet: Devnet | undefined }> {
  const { folder } = subject
  const { sandbox, clock, platform = 'sim-tdx' } = options
  const log = { write: (line: string): unknown => logs.push(JSON.parse(line)) }
  if (options.devnet) {
    if (clock || options.platform || options.state) {
      throw new CodedError(
        'OPTION_INVALID',
        'The devnet has its own clock, platform and state. To end slots by hand, pass devnet: { manual: true }.',
      )
    }
    const { startDevnet } = await import('redoubt/devnet')
    const devnet = await startDevnet({
      ...(options.devnet === true ? {} : options.devnet),
      sandbox,
      log,
      folder,
      values,
      modules: (facts) => modulesFor(subject, options, entries, facts),
    })
    closers.push(devnet.close)
    return { enclave: devnet.enclave, devnet }
  }
  const state = options.state ?? (await mkdtemp(join(tmpdir(), 'redoubt-test-')))
  if (!options.state) closers.push(() => rm(state, { recursive: true, force: true }))
  const { name = 'test', store } = subject.manifest
  const manifest = {
    name,
    store,
    operators: [OPERATOR.address],
    control: { listen: '127.0.0.1:0' },
    modules: modulesFor(subject, options, entries),
  }
  const heldTime = clock && startOfSlot(clock, clock.slot ?? 0)
  const enclave = await startEnclave(async () => ({ manifest, folder }), {
    platform,
    sandbox,
    state,
    log,
    logLevel: 'debug',
    heldTime,
  })
  closers.push(enclave.close)
  return { enclave, devnet: undefined }
}

async function untilRunning(enclave: Enclave, logs: readonly LogLine[]): Promise<void> {
  for (let health = enclave.health(); !isRunning(health); health = enclave.health()) {
    const [crashed] = Object.entries(health.modules).find(([, { restarts }]) => restarts > 0) ?? []
    if (crashed) {
      const cause = logs.findLast(({ module, level }) => module === crashed && level === 'error')?.msg
      throw new CodedError('MODULE_FAILED', cause?.includes(crashed) ? cause : `${crashed}: ${cause}`)
    }
    const missing = awaitedBy(health).find((name) => name.includes('.'))
    if (missing) {
      const [module, name] = missing.split('.')
      throw new CodedError(
        'SECRET_MISSING',
        `The module ${module} cannot start without "${name}". Give it in the option \`secrets\` or \`parameters\`.`,
      )
    }
    await sleep(POLL_MS)
  }
}
