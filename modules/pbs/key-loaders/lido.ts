import type { Hex } from 'redoubt/module'
import type { Sources } from './loader.js'
import { contractAt, readPages } from './registry-contract.js'

type StakingModule = { readonly address: Hex; readonly isCommunity?: true }

/** By chain ID, each chain's staking modules in the order of their IDs, which count from 1. */
const MODULES: Readonly<Record<string, readonly StakingModule[]>> = {
  1: [
    { address: '0x55032650b14df07b85bf18a3a3ec8e0af2e028d5' },
    { address: '0xae7b191a31f627b4eb1d4dac64eab9976995b433' },
    { address: '0xda7de2ecddfccc6c3af10108db212acbbf9ea83f', isCommunity: true },
  ],
  17000: [
    { address: '0x595f64ddc3856a3b5ff4f4cc1d1fb4b46cfd2bac' },
    { address: '0x11a93807078f8bb880c1bd0ee4c387537de4b4b6' },
    { address: '0xd6c2ce3bb8bea2832496ac8b5144819719f343ac' },
    { address: '0x4562c3e63c2e586cd1651b958c22f88135acad4f', isCommunity: true },
  ],
  560048: [
    { address: '0x5cdbe1590c083b5a2a64427faa63a7cfdb91fbb5' },
    { address: '0x0b5236beca68004db89434462dfc3bb074d2c830' },
    { address: '0x682e94d2630846a503bdee8b6810df71c9806891' },
    { address: '0x79cef36d84743222f37765204bec41e92a93e59d', isCommunity: true },
  ],
  11155111: [{ address: '0x33d6e15047e8644f8ddf5cd05d202dfe587da6e3' }],
}

export async function lidoKeys(operator: bigint, moduleId: number, sources: Sources): Promise<Hex[]> {
  const module = MODULES[String(sources.chainId)]?.[moduleId - 1]
  if (!module) throw new Error(`no staking module ${moduleId} is known on this chain`)
  const read = contractAt(module.address, sources)
  const total = async (): Promise<bigint> => {
    if (!module.isCommunity)
      return (await read('getTotalSigningKeyCount(uint256) returns (uint256)', operator))[0] as bigint
    const [summary] = await read('getNodeOperatorSummary(uint256) returns (uint256[8])', operator)
    const [deposited = 0n, depositable = 0n] = (summary as bigint[]).slice(6)
    return deposited + depositable
  }
  return readPages(await total(), async (offset, count) => {
    // The curated modules return more after the keys.
    const [keys] = await read('getSigningKeys(uint256, uint256, uint256) returns (bytes)', operator, offset, count)
    return (keys as Hex).slice(2)
  })
}
