import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { hexOf } from '../../base/hex-schema.js'
import { FORK_NAMES, type ForkName } from './forks.js'

/** A beacon chain, of which an operator may have said only a part. */
export type Network = {
  readonly id: bigint | undefined
  readonly genesisForkVersion: Hex
  readonly genesisValidatorsRoot: Hex | undefined
  /** Unix seconds. */
  readonly genesisTime: number | undefined
  readonly slotSeconds: number
  /** Each fork's first slot, where it is known. One that is not scheduled has `Number.MAX_SAFE_INTEGER`. */
  readonly forkSlots: { readonly [fork in ForkName]?: number }
  readonly forkVersions: { readonly [fork in ForkName]?: Hex }
}

/** A chain whose ID is known. */
export type Chain = Network & { readonly id: bigint }

/** A chain whose ID and clock are known. */
export type TimedChain = Chain & { readonly genesisTime: number }

export const SLOTS_PER_EPOCH = 32
const NEVER = Number.MAX_SAFE_INTEGER

type NamedChain = {
  readonly id: number
  readonly genesis: { readonly time: number; readonly forkVersion: Hex; readonly validatorsRoot: Hex }
  /** A fork without an epoch is not scheduled. */
  readonly forks: { readonly [fork in ForkName]: { readonly version?: Hex; readonly epoch?: number } }
}

const NAMED_CHAINS: Readonly<Record<string, NamedChain>> = {
  mainnet: {
    id: 1,
    genesis: {
      time: 1606824023,
      forkVersion: '0x00000000',
      validatorsRoot: '0x4b363db94e286120d76eb905340fdd4e54bfe9f06bf33ff6cf5ad27f511bfe95',
    },
    forks: {
      deneb: { version: '0x04000000', epoch: 269568 },
      electra: { version: '0x05000000', epoch: 364032 },
      fulu: { version: '0x06000000', epoch: 411392 },
      gloas: { version: '0x07000000' },
    },
  },
  sepolia: {
    id: 11155111,
    genesis: {
      time: 1655733600,
      forkVersion: '0x90000069',
      validatorsRoot: '0xd8ea171f3c94aea21ebc42a1ed61052acf3f9209c00e4efbaaddac09ed9b8078',
    },
    forks: {
      deneb: { version: '0x90000073', epoch: 132608 },
      electra: { version: '0x90000074', epoch: 222464 },
      fulu: { version: '0x90000075', epoch: 272640 },
      gloas: { version: '0x90000076', epoch: 353024 },
    },
  },
  hoodi: {
    id: 560048,
    genesis: {
      time: 1742213400,
      forkVersion: '0x10000910',
      validatorsRoot: '0x212f13fc4df078b6cb7db228f1c8307566dcecf900867401a92023d7ba99cb5f',
    },
    forks: {
      deneb: { version: '0x50000910', epoch: 0 },
      electra: { version: '0x60000910', epoch: 2048 },
      fulu: { version: '0x70000910', epoch: 50688 },
      gloas: { version: '0x80000910', epoch: 143616 },
    },
  },
  holesky: {
    id: 17000,
    genesis: {
      time: 1695902400,
      forkVersion: '0x01017000',
      validatorsRoot: '0x9143aa7c615a7f7115e2b6aac319c03529df8242ae705fba9df39b79c59fa8b1',
    },
    forks: {
      deneb: { version: '0x05017000', epoch: 29696 },
      electra: { version: '0x06017000', epoch: 115968 },
      fulu: { version: '0x07017000', epoch: 165120 },
      gloas: {},
    },
  },
}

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
  ...byFork('_fork_version', () => hexOf(4).optional()),
  chain_id: z.int().positive().optional(),
  genesis_fork_version: hexOf(4),
  genesis_validators_root: hexOf(32).optional(),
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

function fromTable(given: z.output<typeof tableSchema>, context: z.RefinementCtx): Network {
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

/** A chain's name, or its genesis fork version, for logs and errors. */
export function nameOf({ genesisForkVersion }: Network): string {
  const named = Object.entries(NAMED_CHAINS).find(([, { genesis }]) => genesis.forkVersion === genesisForkVersion)
  return named?.[0] ?? `the chain ${genesisForkVersion}`
}

/** A chain in a module's settings: a name, or a table for any other. The table may leave out the ID and the clock. */
export const networkSchema: z.ZodType<Network> = z.preprocess(fromName, tableSchema).transform(fromTable)

/**
 * A chain in a module's settings: `mainnet`, `sepolia`, `hoodi`, `holesky`, or a table that has its `chain_id`.
 *
 * @example
 * const settings = z.strictObject({ chain: chainSchema })
 * const { id, slotSeconds } = settings.parse({ chain: 'hoodi' }).chain
 */
export const chainSchema = networkSchema.refine((network) => network.id !== undefined, {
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
