// What an operator does once the enclave is up: sends its keys, has the workload approved, and waits for its modules.
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Enclave, provision } from 'redoubt'
import { CodedError, createAttestedFetch, type Hex } from 'redoubt/attestation'
import { encodeFunctionData } from 'viem'
import { fromHex } from '../../base/bytes.js'
import { signTransaction } from '../../ethereum/execution/transactions.js'
import { policyAbi } from '../../modules/flashtestation/abi.js'
import { ROLES } from './accounts.js'
import type { Mempool } from './mempool.js'
import type { Relay } from './relay.js'
import type { Slots } from './slots.js'

/** Every module answers for its metrics, which costs far more than a look at the devnet's own state. */
const POLL_MS = { devnet: 10, metrics: 100 } as const
const PATIENCE_MS = 60_000
const OPEN_SLOTS = 8

type Checks = { readonly workloadId: Hex; readonly trustRoot: Buffer; readonly allowNoSandbox: boolean }

export class Operator {
  readonly #control: string
  readonly #checks: Checks

  constructor(enclave: Enclave, sandbox: boolean) {
    this.#control = enclave.endpoints.control
    this.#checks = {
      workloadId: enclave.workloadId as Hex,
      trustRoot: readFileSync(enclave.trustRoot as string),
      allowNoSandbox: !sandbox,
    }
  }

  async provision(values: Readonly<Record<string, Uint8Array | string>>): Promise<void> {
    const { results } = await provision(this.#control, { ...this.#checks, operator: ROLES.owner.privateKey, values })
    const failure = results.find(({ error }) => error)?.error
    if (failure) throw new CodedError(failure.code, failure.message)
  }

  /** Adds the workload to the policy, and makes blocks until the enclave has registered its key. */
  async register(policy: Hex, chainId: bigint, mempool: Mempool, slots: Slots): Promise<void> {
    const data = encodeFunctionData({
      abi: policyAbi,
      functionName: 'addWorkloadToPolicy',
      args: [this.#checks.workloadId, 'devnet', ['redoubt dev']],
    })
    const approval = {
      to: policy,
      data: fromHex(data),
      nonce: await mempool.nextNonce(ROLES.owner.address.toLowerCase() as Hex),
      value: 0n,
      gasLimit: 500_000n,
      maxFee: 10n ** 10n,
      maxTip: 0n,
    }
    const transaction = signTransaction(approval, chainId, fromHex(ROLES.owner.privateKey))
    await mempool.add({ transaction, sidecar: undefined })
    await this.#until('flashtestation_ready', 1, "The enclave's key was not registered.", async () => {
      const isFunded = (await mempool.nextNonce(ROLES.funder.address.toLowerCase() as Hex)) > 0n
      if (mempool.size > 0) await slots.mine()
      return isFunded
    })
  }

  untilGatewayIsOpen(relay: Relay): Promise<void> {
    const isDelegated = async (): Promise<boolean> => relay.delegatedSlots >= OPEN_SLOTS
    return this.#until('gateway_open_slots', OPEN_SLOTS, 'No slots were delegated to the gateway.', isDelegated)
  }

  /** Waits for a gauge to reach `least`. It is read only while `isPossible` says that it could have. */
  async #until(gauge: string, least: number, failure: string, isPossible: () => Promise<boolean>): Promise<void> {
    const fetch = createAttestedFetch(this.#checks)
    const line = new RegExp(`^${gauge}\\S* (\\d+)$`, 'm')
    try {
      for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline; ) {
        if (!(await isPossible())) {
          await sleep(POLL_MS.devnet)
          continue
        }
        const metrics = await (await fetch(`${this.#control}/metrics`)).text()
        if (Number(line.exec(metrics)?.[1]) >= least) return
        await sleep(POLL_MS.metrics)
      }
      throw new CodedError('DEVNET_FAILED', `${failure} See the log.`)
    } finally {
      await fetch.close()
    }
  }
}
