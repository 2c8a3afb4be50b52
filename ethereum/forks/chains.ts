import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { hexOf } from '../../base/hex-schema.js'
import { FORK_NAMES, type ForkName } from './forks.js'

/** A beacon chain, of which an operator may have said only a part. */
export type Network = {
  readonly id: bigint | undefined
  readonly genesisForkVersion: Hex
  /** Unix seconds. */
  readonly genesisTime: number | undefined
  readonly slotSeconds: number
  /** Each fork's first slot, where it is known. */
  readonly forkSlots: { readonly [fork in ForkName]?: number }
}

export type Chain = Network & { readonly id: bigint }

const NEVER = Number.MAX_SAFE_INTEGER

/** `epochs` are those of the forks in their list's order. A fork without one is not scheduled. */
function known(chain_id: number, genesis_fork_version: Hex, genesis_time_secs: number, epochs: number[]): object {
  const slots = FORK_NAMES.map((fork, at) => [`${fork}_fork_slot`, at in epochs ? Number(epochs[at]) * 32 : NEVER])
  return { chain_id, genesis_fork_version, genesis_time_secs, ...Object.fromEntries(slots) }
}

const CHAINS: ReadonlyMap<string, object> = new Map([
  ['mainnet', known(1, '0x00000000', 1606824023, [269568, 364032, 411392])],
  ['sepolia', known(11155111, '0x90000069', 1655733600, [132608, 222464, 272640])],
  ['hoodi', known(560048, '0x10000910', 1742213400, [0, 2048, 50688])],
  ['holesky', known(17000, '0x01017000', 1695902400, [29696, 115968, 165120])],
])

const forkKeys = Object.fromEntries(FORK_NAMES.map((fork) => [`${fork}_fork_slot`, z.int().min(0).optional()]))

const table = z.strictObject({
  ...(forkKeys as Record<`${ForkName}_fork_slot`, z.ZodOptional<z.ZodInt>>),
  chain_id: z.int().positive().optional(),
  genesis_fork_version: hexOf(4),
  genesis_time_secs: z.int().min(0).optional(),
  slot_time_secs: z.number().positive().default(12),
})

function fromTable(given: z.output<typeof table>, context: z.RefinementCtx): Network {
  const slots = FORK_NAMES.flatMap((fork) => {
    const slot = given[`${fork}_fork_slot`]
    return slot === undefined ? [] : [[fork, slot] as const]
  })
  const [early] = slots.find(([, slot], at) => slot < (slots[at - 1]?.[1] ?? 0)) ?? []
  if (early) context.addIssue({ code: 'custom', path: [`${early}_fork_slot`], message: "is before an earlier fork's" })
  return {
    id: given.chain_id === undefined ? undefined : BigInt(given.chain_id),
    genesisForkVersion: given.genesis_fork_version,
    genesisTime: given.genesis_time_secs,
    slotSeconds: given.slot_time_secs,
    forkSlots: Object.fromEntries(slots),
  }
}

function tableOf(given: unknown, context: z.RefinementCtx): unknown {
  const table = typeof given === 'string' ? CHAINS.get(given.toLowerCase()) : given
  if (typeof table === 'object') return table
  const message = `must be one of ${[...CHAINS.keys()].join(', ')}, or { chain_id = …, genesis_fork_version = "0x…" }`
  context.addIssue({ code: 'custom', message })
  return z.NEVER
}

/** For logs and errors. */
export function nameOf({ genesisForkVersion }: Network): string {
  const [name] = [...CHAINS].find(([, each]) => Object(each).genesis_fork_version === genesisForkVersion) ?? []
  return name ?? `the chain ${genesisForkVersion}`
}

/** A chain in a module's settings: a name, or a table for any other. */
export const networkSchema: z.ZodType<Network> = z.preprocess(tableOf, table).transform(fromTable)

/** The same, for a module that needs the chain's ID. */
export const chainSchema = networkSchema.refine((network) => network.id !== undefined, {
  path: ['chain_id'],
  message: 'is required',
}) as z.ZodType<Chain>

export type TimedChain = Chain & { readonly genesisTime: number }

/** And for one that needs its clock too. */
export const timedChainSchema = chainSchema.refine((chain) => chain.genesisTime !== undefined, {
  path: ['genesis_time_secs'],
  message: 'is required',
}) as z.ZodType<TimedChain>

/** For a tool that has only a node. An unknown chain is taken to be in the newest fork. */
export function chainWithId(id: bigint): Chain {
  const known = [...CHAINS.values()].find((each) => Object(each).chain_id === Number(id))
  return chainSchema.parse(known ?? { chain_id: Number(id), genesis_fork_version: '0x00000000' })
}
