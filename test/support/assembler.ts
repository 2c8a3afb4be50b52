// The builder's pool and engine in this process, on a state in memory. Signatures and the EVM are the real ones.
import { toBytes, toHex } from 'viem'
import { addressOfPrivateKey } from '../../ethereum/execution/secp256k1.js'
import { FORKS } from '../../ethereum/forks/forks.js'
import { BlockAssembler } from '../../modules/builder/engine/block-assembler.js'
import { Executor } from '../../modules/builder/evm/executor.js'
import { hashedCode, NO_ACCOUNT } from '../../modules/builder/evm/state.js'
import { Intake } from '../../modules/builder/orders/intake.js'
import { Pool } from '../../modules/builder/orders/pool.js'
import { ALLOC, addressAt } from './orders.js'

export const CHAIN_ID = 1337
const FEE_RECIPIENT = addressAt(0xfee)
const ZERO = toHex(0, { size: 32 })
const coinbaseKey = toBytes(1, { size: 32 })
const executor = await Executor.create(BigInt(CHAIN_ID), 'osaka')
const RICH = { ...NO_ACCOUNT, balance: 10n ** 24n }
const contracts = new Map(
  Object.entries(ALLOC).map(([address, { code }]) => [
    address,
    { ...NO_ACCOUNT, nonce: 1n, code: hashedCode(toBytes(code)) },
  ]),
)

export function newPool(limits, clock = Date) {
  const pool = new Pool({ pool_orders: 1_000_000, pool_mib: 1024, signer_orders: 1_000_000, ...limits })
  return {
    pool,
    intake: new Intake({
      chainId: BigInt(CHAIN_ID),
      pool,
      clock,
      next: { target: () => ({ number: 1n, fork: FORKS.fulu }) },
    }),
  }
}

/** Block 1 of a chain on which every account is rich. */
export function openAssembler({
  gasLimit = 60_000_000n,
  sort = 'profit',
  storage = (_key) => 0n,
  checker = undefined,
  order_ms = Infinity,
} = {}) {
  const peek = (key) => (key.length > 42 ? storage(key) : (contracts.get(key) ?? RICH))
  const env = {
    chainId: BigInt(CHAIN_ID),
    fork: 'osaka',
    parentHash: ZERO,
    prevRandao: ZERO,
    number: 1n,
    timestamp: 12n,
    coinbase: addressOfPrivateKey(coinbaseKey),
    gasLimit,
    baseFee: 10n ** 9n,
    blobBaseFee: 1n,
  }
  const terms = {
    sort,
    funders: [],
    order_ms,
    subsidy_eth: 10n ** 15n,
    margin_percent: 0,
    feeRecipient: FEE_RECIPIENT,
    maxBlobs: 9,
  }
  return BlockAssembler.open(
    { ...terms, env, coinbaseKey, parentBeaconBlockRoot: ZERO },
    { peek, load: async (key) => peek(key) },
    [executor],
    { checker },
  )
}

export const buildFrom = (assembler, added, removed = []) =>
  assembler.build({ added, removed, budgetMs: Infinity, mustBid: true })
