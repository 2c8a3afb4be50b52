import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { hexOf } from './hex.js'

export type Chain = { readonly id: bigint; readonly genesisForkVersion: Hex }

const CHAINS: Readonly<Record<string, Chain>> = {
  mainnet: { id: 1n, genesisForkVersion: '0x00000000' },
  sepolia: { id: 11155111n, genesisForkVersion: '0x90000069' },
  hoodi: { id: 560048n, genesisForkVersion: '0x10000910' },
  holesky: { id: 17000n, genesisForkVersion: '0x01017000' },
}

const named = z
  .string()
  .transform((name) => CHAINS[name.toLowerCase()])
  .pipe(z.custom<Chain>((chain) => typeof Object(chain).id === 'bigint'))

const custom = z
  .strictObject({ chain_id: z.int().positive(), genesis_fork_version: hexOf(4) })
  .transform((chain): Chain => ({ id: BigInt(chain.chain_id), genesisForkVersion: chain.genesis_fork_version }))

/** A chain in a module's settings: a name, or a table for any other. */
export const chainSchema: z.ZodType<Chain> = z.union(
  [named, custom],
  `must be one of ${Object.keys(CHAINS).join(', ')}, or { chain_id = …, genesis_fork_version = "0x…" }`,
)
