// The devnet's execution node alone, from its source: no build and no enclave.
import { join } from 'node:path'
import { toBytes, toHex } from 'viem'
import { afterAll } from 'vitest'
import { decodeTransaction } from '../../ethereum/execution/transactions.js'
import { Chain } from '../../tools/devnet/chain.js'
import { History } from '../../tools/devnet/history.js'
import { Mempool } from '../../tools/devnet/mempool.js'
import { createRpc } from '../../tools/devnet/rpc/index.js'
import { makeFolder, removeFolder } from './folders.js'
import { listenForFile } from './gate.js'
import { addressAt } from './orders.js'

export const CHAIN_ID = 1337
const GAS_LIMIT = 60_000_000n
const ZERO = toHex(0, { size: 32 })

/** A chain of one block after the genesis, with these signed transactions. Gives its URL, for all of a file's tests. */
export async function shareNode(alloc, transactions) {
  const folder = makeFolder()
  const history = new History(join(folder, 'chain'))
  afterAll(() => {
    history.close()
    removeFolder(folder)
  })
  const genesis = { alloc, timestamp: toHex(1.8e9), gasLimit: toHex(GAS_LIMIT), baseFeePerGas: toHex(1e9) }
  const chain = await Chain.start(BigInt(CHAIN_ID), 'osaka', genesis, history)
  const block = await chain.execute(chain.head, {
    timestamp: toHex(1.8e9 + 12),
    prevRandao: ZERO,
    suggestedFeeRecipient: addressAt(0xc0ffee),
    parentBeaconBlockRoot: ZERO,
    withdrawals: [],
    gasLimit: GAS_LIMIT,
    extraData: '0x',
    transactions: transactions.map((raw) => decodeTransaction(toBytes(raw)).transaction),
  })
  chain.adopt(block)
  return listenForFile(createRpc(chain, new Mempool(chain), console.error))
}
