import type { Json } from '../../../base/canonical-json.js'
import { CodedError } from '../../../base/coded-error.js'
import { fieldOf, isRecord } from '../../../base/fields.js'
import { FORK_NAMES } from '../../../ethereum/forks/forks.js'
import { defined } from '../sidecar.js'
import { readYamlFile } from '../yaml-file.js'
import type { Source } from './source.js'

const PRESET_SLOTS: ReadonlyMap<unknown, number> = new Map([
  ['mainnet', 32],
  ['gnosis', 16],
  ['minimal', 8],
])

/** The modules' `chain` setting, with any chain specification read in. */
export async function chainOf({ content: { chain }, env, files, locate, invalid, warn }: Source): Promise<Json> {
  if (env.CB_CHAIN_SPEC && !fieldOf(chain, 'path')) warn(['chain'], 'has no path, so CB_CHAIN_SPEC has no effect')
  if (typeof chain === 'string') return chain.toLowerCase()
  const { path, ...rest } = chain
  // Commit-Boost's chain ID may be text, as it has 256 bits.
  if (path === undefined)
    return defined({ ...rest, chain_id: typeof rest.chain_id === 'string' ? Number(rest.chain_id) : rest.chain_id })
  if (typeof path !== 'string') throw invalid(['chain', 'path'], 'must be text in quotes')
  if (rest.genesis_time_secs === undefined) throw invalid(['chain', 'genesis_time_secs'], 'is required')
  const file = locate(env.CB_CHAIN_SPEC ?? path)
  files.push(file)
  const { content } = await readYamlFile(file, 'chain specification')
  return defined({ ...readSpecification(isRecord(content.data) ? content.data : content, file), ...rest })
}

/** The reply of a beacon node's `/eth/v1/config/spec`, or a network's `config.yaml`. */
function readSpecification(spec: Record<string, unknown>, file: string): Record<string, unknown> {
  const missing = (key: string): never => {
    throw new CodedError(
      'MANIFEST_INVALID',
      `${file}: ${key} is missing or malformed. Give a consensus chain specification.`,
    )
  }
  const whole = (key: string): number | undefined => {
    if (spec[key] === undefined) return undefined
    return /^(\d+|0x[0-9a-f]+)$/i.test(String(spec[key])) ? Number(spec[key]) : missing(key)
  }
  const slotsPerEpoch =
    whole('SLOTS_PER_EPOCH') ?? PRESET_SLOTS.get(spec.PRESET_BASE ?? 'mainnet') ?? missing('SLOTS_PER_EPOCH')
  const forkSlots = FORK_NAMES.map((fork) => {
    const epoch = whole(`${fork.toUpperCase()}_FORK_EPOCH`)
    // A fork that is not scheduled has the epoch 2^64 - 1.
    return [
      `${fork}_fork_slot`,
      epoch === undefined ? undefined : Math.min(epoch * slotsPerEpoch, Number.MAX_SAFE_INTEGER),
    ]
  })
  const slotMs = whole('SLOT_DURATION_MS')
  return {
    chain_id: whole('DEPOSIT_CHAIN_ID') ?? missing('DEPOSIT_CHAIN_ID'),
    genesis_fork_version: `0x${(whole('GENESIS_FORK_VERSION') ?? missing('GENESIS_FORK_VERSION')).toString(16).padStart(8, '0')}`,
    slot_time_secs: whole('SECONDS_PER_SLOT') ?? (slotMs ? slotMs / 1000 : missing('SECONDS_PER_SLOT')),
    ...Object.fromEntries(forkSlots),
  }
}
