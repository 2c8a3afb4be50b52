// ethereumjs's EVM on flat state.
import type { Common } from '@ethereumjs/common'
import { createEVM, type EVM, type EVMOpts, type EVMRunCallOpts, getOpcodesForHF } from '@ethereumjs/evm'
import { Address } from '@ethereumjs/util'
import type { ExecutionFork } from 'redoubt/ethereum'
import { bigIntToBytes } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex } from 'redoubt/module'
import { slotKey } from './state.js'
import { StateManager } from './state-manager.js'

export const HISTORY = { address: '0x0000f90827f1c53a10cb7a02335b175320002935', slots: 8191n } as const

/** The block that is being made. */
export type BlockEnv = {
  readonly chainId: bigint
  readonly fork: ExecutionFork
  readonly parentHash: Hex
  readonly number: bigint
  readonly timestamp: bigint
  readonly coinbase: Hex
  readonly prevRandao: Hex
  readonly gasLimit: bigint
  readonly baseFee: bigint
  readonly blobBaseFee: bigint
}

export type FlatEvm = { readonly evm: EVM; readonly manager: StateManager }

export type Opcode = Extract<NonNullable<EVMOpts['customOpcodes']>[number], { opcodeName: string }>

export const toAddress = (hex: Hex): Address => new Address(fromHex(hex))

/** The definitions of these opcodes as they are, for one that changes them in part. */
export function opcodesOf(rules: Common, numbers: readonly number[]): Opcode[] {
  const { opcodeMap } = getOpcodesForHF(rules)
  return numbers.map((opcode) => {
    const { opcodeInfo, opHandler, gasHandler } = opcodeMap[opcode] as (typeof opcodeMap)[number]
    const gas = gasHandler && { gasFunction: gasHandler }
    return { opcode, opcodeName: opcodeInfo.name, baseFee: opcodeInfo.fee, logicFunction: opHandler, ...gas }
  })
}

export async function createFlatEvm(common: Common, optionsFor: () => EVMOpts): Promise<FlatEvm> {
  const manager = new StateManager()
  // BLOCKHASH reaches back 256 blocks, all of which EIP-2935 keeps in the state.
  const getBlock = async (number: number) => {
    const hash = await manager.state.get(slotKey(HISTORY.address, BigInt(number) % HISTORY.slots))
    return { hash: () => bigIntToBytes(hash as bigint, 32) }
  }
  const blockchain = { getBlock, putBlock: async () => {}, shallowCopy: () => blockchain }
  // The first EVM puts the opcodes' fees into the rules.
  await createEVM({ common, stateManager: manager })
  const { customOpcodes = [], ...options } = optionsFor()
  const watched = { opcode: 0x5b, opcodeName: 'JUMPDEST', baseFee: 1, logicFunction: () => manager.checkTime() }
  const evm = await createEVM({
    ...options,
    common,
    stateManager: manager,
    blockchain,
    customOpcodes: [watched, ...customOpcodes],
  })
  return { evm, manager }
}

export function blockOf({
  number,
  timestamp,
  coinbase,
  prevRandao,
  gasLimit,
  baseFee,
  blobBaseFee,
}: BlockEnv): EVMRunCallOpts['block'] {
  const fees = { baseFeePerGas: baseFee, getBlobGasPrice: () => blobBaseFee }
  return {
    header: {
      number,
      timestamp,
      coinbase: toAddress(coinbase),
      difficulty: 0n,
      prevRandao: fromHex(prevRandao),
      gasLimit,
      ...fees,
    },
  }
}
