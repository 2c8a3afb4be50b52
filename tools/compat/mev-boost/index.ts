// mev-boost's flags, variables and YAML file as a manifest.
import { dirname } from 'node:path'
import type { Json, JsonObject } from '../../../base/canonical-json.js'
import { CodedError } from '../../../base/coded-error.js'
import { formatPath, type Problem } from '../../../base/schema-problems.js'
import { chainSchema } from '../../../ethereum/forks/chain-schema.js'
import { VERSION } from '../../../runtime/host/version.js'
import type { Configure } from '../../../runtime/plan/configuration.js'
import { levelNamed } from '../log-levels.js'
import { concealPrivateSettings } from '../private-settings.js'
import { defined, type Environment, type SidecarOptions, sidecarManifest, withoutEmpty } from '../sidecar.js'
import { readYamlFile, type YamlFile } from '../yaml-file.js'
import type { FlagName, MevBoostFlags } from './flag-table.js'
import { FlagValues } from './flag-values.js'
import { fromYaml, withScheme } from './yaml-settings.js'

/** In mev-boost's order of precedence. */
const NETWORKS = ['sepolia', 'holesky', 'hoodi', 'mainnet'] as const

const UNSUPPORTED_VARIABLES = /^(MEV_BOOST_SERVER_\w+_TIMEOUT_MS|MAX_HEADER_BYTES)$/

const DEFAULTS = {
  dialect: 'mev-boost',
  chain: 'mainnet',
  persist: false,
  relay_check: false,
  wait_all_registrations: false,
  register_validator_retry_limit: 1,
  get_payload_retry_limit: 5,
}

/** The flag behind each setting, for errors. */
const FLAG_OF: Readonly<Record<string, FlagName>> = {
  listen: 'addr',
  chain: 'genesis-fork-version',
  relay_monitors: 'relay-monitors',
  min_bid_eth: 'min-bid',
  timeout_get_header_ms: 'request-timeout-getheader',
  timeout_get_payload_ms: 'request-timeout-getpayload',
  timeout_register_validator_ms: 'request-timeout-regval',
  get_payload_retry_limit: 'request-max-retries',
  beacon_url: 'beacon-url',
}

/**
 * What `redoubt pbs` runs, for `startEnclave`.
 *
 * @example
 * await startEnclave(fromMevBoost({ hoodi: true, relay: [url] }), { platform: 'none' })
 */
export function fromMevBoost(given: MevBoostFlags, options: SidecarOptions = {}): Configure {
  return async ({ isMeasured }) => {
    const env = withoutEmpty(options.env)
    const flags = new FlagValues(given, env)
    const unsupported = Object.keys(env).find((name) => UNSUPPORTED_VARIABLES.test(name))
    if (unsupported) throw usage(`${unsupported} is not supported, as the server's limits are fixed. Unset it.`)
    const file = flags.text('config')
    const yaml = file === undefined ? undefined : await readYamlFile(file, 'configuration')
    const warnings: string[] = []
    const fromFlags = settingsOf(flags, env, warnings)
    const pbs = merge(fromYaml(yaml?.content ?? {}), fromFlags, flags)
    const { settings, values } = isMeasured ? concealPrivateSettings(pbs) : { settings: pbs, values: {} }
    const metrics = flags.isOn('metrics') ? flags.address('metrics-addr', '127.0.0.1:18551') : undefined
    if (!metrics && flags.text('metrics-addr'))
      warnings.push(`${flags.sourceOf('metrics-addr')} has no effect without -metrics`)
    if (!file && flags.isOn('watch-config'))
      warnings.push(`${flags.sourceOf('watch-config')} has no effect without -config`)
    const level = levelNamed(flags.isOn('debug') ? 'debug' : (flags.text('loglevel') ?? 'info'))
    if (!level) throw flags.invalid('loglevel', 'trace, debug, info, warn, error, fatal or panic')
    const version = flags.isOn('log-no-version') ? undefined : VERSION
    return {
      manifest: sidecarManifest('mev-boost', { modules: { pbs: settings }, metrics }, options),
      folder: dirname(file ?? '.'),
      files: file === undefined ? [] : [file],
      watch: flags.isOn('watch-config'),
      warnings,
      logs: { level, fields: defined({ service: flags.text('log-service'), version }) },
      values: async () => values,
      describe: (problem) => describe(problem, { flags, fromFlags, file, yaml }),
    }
  }
}

const usage = (message: string): CodedError => new CodedError('USAGE', message)

function settingsOf(flags: FlagValues, env: Environment, warnings: string[]): JsonObject {
  const monitors = flags.list('relay-monitors')
  if ((env.SKIP_RELAY_SIGNATURE_CHECK ?? '1') !== '1') warnings.push('SKIP_RELAY_SIGNATURE_CHECK counts only as 1')
  const minBid = flags.text('min-bid')
  return defined({
    chain: chainOf(flags, env, warnings),
    listen: flags.text('addr') && flags.address('addr', ''),
    relay_monitors: monitors.length > 0 ? monitors : undefined,
    relay_check: flags.text('relay-check') && flags.isOn('relay-check'),
    // Go also reads `.05` and `5e-2`.
    min_bid_eth:
      minBid && (/^\d+(\.\d{1,18})?$/.test(minBid) || !Number.isFinite(Number(minBid)) ? minBid : Number(minBid)),
    timeout_get_header_ms: flags.whole('request-timeout-getheader'),
    timeout_get_payload_ms: flags.whole('request-timeout-getpayload'),
    timeout_register_validator_ms: flags.whole('request-timeout-regval'),
    get_payload_retry_limit: flags.whole('request-max-retries'),
    beacon_url: flags.text('beacon-url'),
    skip_sigverify: env.SKIP_RELAY_SIGNATURE_CHECK === '1' || undefined,
  })
}

function chainOf(flags: FlagValues, env: Environment, warnings: string[]): Json | undefined {
  const custom = flags.text('genesis-fork-version')
  const isVariable = (name: FlagName): boolean => flags.sourceOf(name) !== `-${name}`
  const named = NETWORKS.filter((name) => flags.isOn(name)).sort(
    (a, b) => Number(isVariable(a)) - Number(isVariable(b)),
  )
  const [chosen, ...others]: FlagName[] = custom === undefined ? named : ['genesis-fork-version', ...named]
  for (const other of others) warnings.push(`${flags.sourceOf(other)} gives way to ${flags.sourceOf(chosen ?? other)}`)
  const time = flags.whole('genesis-timestamp')
  if (env.SLOT_SEC !== undefined && !/^[1-9]\d{0,5}$/.test(env.SLOT_SEC))
    throw usage('SLOT_SEC must be a whole number of seconds.')
  const slotSeconds = Number(env.SLOT_SEC ?? 12)
  const known = chainSchema.parse(named[0] ?? 'mainnet')
  if (custom === undefined && slotSeconds === 12 && (time ?? known.genesisTime) === known.genesisTime) return named[0]
  return defined({
    genesis_fork_version: custom?.replace(/^(0x)?/i, '0x') ?? known.genesisForkVersion,
    genesis_time_secs: time ?? (custom === undefined ? known.genesisTime : undefined),
    slot_time_secs: slotSeconds,
  })
}

/** A flag overrides the file. The file's relays come first, so that their positions hold in errors. */
function merge(yaml: JsonObject, fromFlags: JsonObject, flags: FlagValues): JsonObject {
  const { relays: listed = [], timeout_get_header_ms: timeout } = yaml
  const relays = Array.isArray(listed)
    ? [...listed, ...flags.list('relay').map((url) => ({ url: withScheme(url) }))]
    : listed
  if (Array.isArray(relays) && relays.length === 0)
    throw usage('No relay is given. Pass -relay scheme://pubkey@host, or -config.')
  // mev-boost applies both limits.
  const both = typeof timeout === 'number' && typeof fromFlags.timeout_get_header_ms === 'number'
  const shorter: JsonObject = both
    ? { timeout_get_header_ms: Math.min(timeout, Number(fromFlags.timeout_get_header_ms)) }
    : {}
  return { ...DEFAULTS, ...yaml, ...fromFlags, ...shorter, relays }
}

type Origins = { flags: FlagValues; fromFlags: JsonObject; file: string | undefined; yaml: YamlFile | undefined }

function describe({ path, message }: Problem, { flags, fromFlags, file, yaml }: Origins): string {
  if (path[0] === 'metrics') return `${flags.sourceOf('metrics-addr')} ${message}.`
  if (path[0] !== 'modules') return `--${path[0] === 'control' ? 'control' : 'operator'} ${message}.`
  const place = path.slice(3)
  const [key = '', index] = place
  const relays = yaml?.content.relays
  const listed = Array.isArray(relays) ? relays.length : 0
  if (key === 'relays' && typeof index === 'number' && index >= listed)
    return `Relay ${index - listed + 1} of ${flags.sourceOf('relay')} ${message}.`
  const flag = key in fromFlags ? FLAG_OF[String(key)] : undefined
  if (flag) return `${flags.sourceOf(flag)} ${message}.`
  const line = yaml?.lineOf(place)
  return `${file === undefined ? '' : `${file}${line ? `, line ${line}` : ''}: `}${formatPath(place) || 'The configuration'} ${message}.`
}
