import type { Hex } from 'redoubt/module'
import type { ForkName } from './forks.js'

/** A beacon chain, of which an operator may have said only a part. */
export type PartialChain = {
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
export type Chain = PartialChain & { readonly id: bigint }

/** A chain whose ID and clock are known. */
export type TimedChain = Chain & { readonly genesisTime: number }

export const SLOTS_PER_EPOCH = 32

export type NamedChain = {
  readonly id: number
  readonly genesis: { readonly time: number; readonly forkVersion: Hex; readonly validatorsRoot: Hex }
  /** A fork without an epoch is not scheduled. */
  readonly forks: { readonly [fork in ForkName]: { readonly version?: Hex; readonly epoch?: number } }
}

export const NAMED_CHAINS: Readonly<Record<string, NamedChain>> = {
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

/** A chain's name, or its genesis fork version, for logs and errors. */
export function chainName({ genesisForkVersion }: PartialChain): string {
  const named = Object.entries(NAMED_CHAINS).find(([, { genesis }]) => genesis.forkVersion === genesisForkVersion)
  return named?.[0] ?? `the chain ${genesisForkVersion}`
}
