// A chain as a module's settings give it.
import * as z from 'zod'
import { hexSchema } from '../../base/hex-schema.js'
import {
  type Chain,
  NAMED_CHAINS,
  type NamedChain,
  type PartialChain,
  SLOTS_PER_EPOCH,
  type TimedChain,
} from './chains.js'
import { FORK_NAMES, type ForkName } from './forks.js'

const NEVER = Number.MAX_SAFE_INTEGER

/** An object with an entry for each fork that `read` gives one for. */
function byFork<Suffix extends string, Value>(
  suffix: Suffix,
  read: (fork: ForkName) => Value | undefined,
): Record<`${ForkName}${Suffix}`, Value> {
  const entries = FORK_NAMES.map((fork) => [fork + suffix, read(fork)])
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined))
}

const tableSchema = z.strictObject({
  ...byFork('_fork_slot', () => z.int().min(0).optional()),
  ...byFork('_fork_version', () => hexSchema(4).optional()),
  chain_id: z.int().positive().optional(),
  genesis_fork_version: hexSchema(4),
  genesis_validators_root: hexSchema(32).optional(),
  genesis_time_secs: z.int().min(0).optional(),
  slot_time_secs: z.number().positive().default(12),
})

function tableOf({ id, genesis, forks }: NamedChain): z.input<typeof tableSchema> {
  return {
    ...byFork('_fork_slot', (fork) => Math.min((forks[fork].epoch ?? NEVER) * SLOTS_PER_EPOCH, NEVER)),
    ...byFork('_fork_version', (fork) => forks[fork].version),
    chain_id: id,
    genesis_fork_version: genesis.forkVersion,
    genesis_validators_root: genesis.validatorsRoot,
    genesis_time_secs: genesis.time,
  }
}

function fromName(given: unknown, context: z.RefinementCtx): unknown {
  if (typeof given === 'object') return given
  const named = Object.entries(NAMED_CHAINS).find(([name]) => typeof given === 'string' && name === given.toLowerCase())
  if (named) return tableOf(named[1])
  const names = Object.keys(NAMED_CHAINS).join(', ')
  const message = `must be one of ${names}, or { chain_id = …, genesis_fork_version = "0x…" }`
  context.addIssue({ code: 'custom', message })
  return z.NEVER
}

function fromTable(given: z.output<typeof tableSchema>, context: z.RefinementCtx): PartialChain {
  const forkSlots = byFork('', (fork) => given[`${fork}_fork_slot`])
  const schedule = Object.entries(forkSlots)
  const [early] = schedule.find(([, slot], at) => slot < (schedule[at - 1]?.[1] ?? 0)) ?? []
  if (early) context.addIssue({ code: 'custom', path: [`${early}_fork_slot`], message: "is before an earlier fork's" })
  return {
    id: given.chain_id === undefined ? undefined : BigInt(given.chain_id),
    genesisForkVersion: given.genesis_fork_version,
    genesisValidatorsRoot: given.genesis_validators_root,
    genesisTime: given.genesis_time_secs,
    slotSeconds: given.slot_time_secs,
    forkSlots,
    forkVersions: byFork('', (fork) => given[`${fork}_fork_version`]),
  }
}

/** A chain in a module's settings: a name, or a table for any other. The table may leave out the ID and the clock. */
export const partialChainSchema: z.ZodType<PartialChain> = z.preprocess(fromName, tableSchema).transform(fromTable)

/**
 * A chain in a module's settings: `mainnet`, `sepolia`, `hoodi`, `holesky`, or a table that has its `chain_id`.
 *
 * @example
 * const settings = z.strictObject({ chain: chainSchema })
 * const { id, slotSeconds } = settings.parse({ chain: 'hoodi' }).chain
 */
export const chainSchema = partialChainSchema.refine((network) => network.id !== undefined, {
  path: ['chain_id'],
  message: 'is required',
}) as z.ZodType<Chain>

/** The same as `chainSchema`, for a module that needs the chain's clock too. `context.clock` takes the result. */
export const timedChainSchema = chainSchema.refine((chain) => chain.genesisTime !== undefined, {
  path: ['genesis_time_secs'],
  message: 'is required',
}) as z.ZodType<TimedChain>

/** The chain of a tool that has only a node. An unknown ID gives a chain with no schedule, which is in Fulu. */
export function chainWithId(id: bigint): Chain {
  const named = Object.values(NAMED_CHAINS).find((chain) => chain.id === Number(id))
  return chainSchema.parse(named ? tableOf(named) : { chain_id: Number(id), genesis_fork_version: '0x00000000' })
}
