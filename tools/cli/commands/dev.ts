import { type DevnetOptions, startDevnet } from 'redoubt/devnet'
import { CodedError } from '../../../base/coded-error.js'
import type { JsonObject, LogLevel } from '../../../runtime/module/index.js'
import { isBuiltIn } from '../../../runtime/plan/descriptors/built-ins.js'
import { readBytecode } from '../flags/bytecode-file.js'
import { whole } from '../flags/whole-flag.js'
import { untilSignal } from '../foreground/signals.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

type Flags = OutputFlags & {
  readonly [name in 'module' | 'ordering' | 'blocks' | 'port' | 'slotSeconds' | 'chainId']?: string
} & { readonly [name in 'assertion' | 'prioritySender']?: string[] } & {
  readonly archive?: string | true
  readonly sandbox: boolean
  readonly logLevel?: LogLevel
}

/** Each is ADOPTER=FILE. */
function readAssertions(given: readonly string[]): Promise<JsonObject[]> {
  return Promise.all(
    given.map(async (each) => {
      const [, adopter, file] = /^(0x[0-9a-fA-F]{40})=(.+)$/.exec(each) ?? []
      if (!adopter || !file)
        throw new CodedError('USAGE', `--assertion is "${each}"; it must be an address, =, and a file.`)
      return { adopter, code: await readBytecode(file) }
    }),
  )
}

export async function dev(flags: Flags): Promise<void> {
  const { module } = flags
  const left = { blocks: whole('--blocks', flags.blocks) ?? Infinity }
  const rules = {
    ...(flags.assertion && { assertions: await readAssertions(flags.assertion) }),
    ...(flags.prioritySender && { priority_senders: flags.prioritySender.map((address) => ({ address })) }),
    ...(flags.ordering && { ordering: { module: flags.ordering } }),
  }
  const options: DevnetOptions = {
    gateway: true,
    builderSettings: () => rules,
    port: whole('--port', flags.port),
    slotSeconds: whole('--slot-seconds', flags.slotSeconds, 1),
    chainId: whole('--chain-id', flags.chainId, 1),
    sandbox: flags.sandbox,
    logLevel: flags.logLevel ?? 'warn',
  }
  const log = flags.logLevel ? undefined : quietBuiltIns()
  const withOwn = (own: DevnetOptions): DevnetOptions => ({
    ...options,
    ...own,
    ...log,
    modules: modulesFor(flags, own),
  })
  if (module === undefined) return runUntil(untilSignal(), withOwn({}), left, flags)
  const { watching } = await import('../foreground/watching.js')
  const { readDevModules } = await import('../../kit/dev-modules.js')
  let own: DevnetOptions = {}
  const check = async (): Promise<readonly string[]> => {
    const read = await readDevModules(module)
    own = read.options
    return read.files
  }
  return watching({ check, run: (signal) => runUntil(signal, withOwn(own), left, flags) }, flags)
}

/** No order here is private, so an ordering module may log. */
function modulesFor({ archive, ordering = '' }: Flags, own: DevnetOptions): DevnetOptions['modules'] {
  const config = {
    sources: ['builder', 'pbs', 'gateway'],
    ...(typeof archive === 'string' && { clickhouse_url: archive }),
  }
  return (facts) => {
    const modules = own.modules?.(facts) ?? {}
    const ranker = modules[ordering] && { [ordering]: { logs: true, ...modules[ordering] } }
    return { ...modules, ...ranker, ...(archive && { archive: { use: 'archive', config } }) }
  }
}

/** An author wants all of their own module's lines and the archive's rows, and only the warnings of the rest. */
function quietBuiltIns(): Pick<DevnetOptions, 'log' | 'logLevel'> {
  const write = (line: string): void => {
    const { level, module, msg } = JSON.parse(line) as { level: string; module?: string; msg: string }
    if (level !== 'info' || msg === 'Record' || (module !== undefined && module !== 'validators' && !isBuiltIn(module)))
      process.stderr.write(line)
  }
  return { log: { write }, logLevel: 'info' }
}

async function runUntil(
  signal: AbortSignal,
  options: DevnetOptions,
  left: { blocks: number },
  flags: Flags,
): Promise<void> {
  const devnet = await startDevnet(options)
  const { workloadId, trustRoot, endpoints, chainId, contracts, accounts } = devnet
  const blocks = devnet.blocks()
  let closing: Promise<void> | undefined
  const close = (): Promise<void> => (closing ??= devnet.close())
  signal.addEventListener('abort', close)
  print({ event: 'ready', workloadId, trustRoot, endpoints, chainId, contracts, accounts }, flags, () => [
    `Ready, on chain ${chainId}. The enclave is simulated, and these keys are public.`,
    row('Workload ID', workloadId),
    row('Trust root', trustRoot),
    ...Object.entries({ ...endpoints, ...contracts }).map(([name, value]) => row(name, value)),
    ...accounts.map(({ address, privateKey }, at) => row(`Account ${at}`, `${address} ${privateKey}`)),
  ])
  if (left.blocks === 0 || signal.aborted) return close()
  for await (const { number, hash, value, envelope } of blocks) {
    const source = value === undefined ? 'built by the proposer' : `for a bid of ${Number(value) / 1e18} ETH`
    print({ event: 'block', number, hash }, flags, () => [
      `Block ${number} ${hash}: ${envelope.executionPayload.transactions.length} transactions, ${source}`,
    ])
    if (--left.blocks === 0) break
  }
  await close()
}
