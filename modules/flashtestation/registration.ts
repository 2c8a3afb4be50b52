// Keeps the enclave's key registered: it looks, registers if need be, and looks again, for as long as the module runs.

import { setTimeout as sleep } from 'node:timers/promises'
import { ExecutionClient, toQuantity } from 'redoubt/ethereum'
import { backOffMs, CodedError, type Context, fromHex, type Hex, toHex } from 'redoubt/module'
import { createPublicClient, custom, encodeFunctionData, type PublicClient } from 'viem'
import type { PrivateKeyAccount } from 'viem/accounts'
import * as z from 'zod'
import { policyAbi, registrationPermit, registryAbi } from './abi.js'
import { FUNDING_SECRET } from './contract.js'
import { forkProblemAt } from './forks.js'
import type { Settings } from './settings.js'
import { viemReason } from './viem-reason.js'

/** With jitter, so that enclaves which share a funding key stop racing for its nonce. */
const BACK_OFF = { firstMs: 250, longestMs: 60_000, jitter: true } as const
/** The policy's check reads the whole quote, so it is repeated only this often. */
const POLICY_CHECK_MS = 60_000
const PERMIT_SECONDS = 3600n
/** A transaction that has waited for this many blocks is sent again with higher fees. */
const PATIENCE_BLOCKS = 5n
const TDX_V4_HEADER = /^0x0400.{4}81000000/

type Sent = {
  readonly nonce: number
  readonly block: bigint
  readonly maxFeePerGas: bigint
  readonly maxPriorityFeePerGas: bigint
}

/** A quote that the registry can take. Throws on any other platform. */
export async function registryQuote({ attestation }: Context<Settings>, address: Hex): Promise<Hex> {
  const quote = await attestation.flashtestation(fromHex(address)).then(toHex, (error: CodedError) => {
    if (error.code !== 'NO_EVIDENCE') throw error
  })
  if (quote && TDX_V4_HEADER.test(quote)) return quote
  throw new CodedError(
    'PLATFORM_UNSUPPORTED',
    "The flashtestation registry takes only TDX quotes of version 4, and this platform gives none. Run on tdx or sim-tdx, or remove this module and the builder's flashtestation setting.",
  )
}

export class Registration {
  /** Why a proof would be refused. */
  problem: string | undefined = 'the registry has not been read yet'
  funder: PrivateKeyAccount | undefined
  readonly #context: Context<Settings>
  readonly #key: PrivateKeyAccount
  readonly #policy: Hex
  readonly #node: ExecutionClient
  readonly #chain: PublicClient
  #sent: Sent | undefined
  /** The hash of the registered quote, once the policy has been found to allow it. */
  #allowed: { readonly quoteHash: Hex; readonly at: number } | undefined

  constructor(context: Context<Settings>, key: PrivateKeyAccount, policy: Hex) {
    const node = new ExecutionClient(context.settings.rpc_url, context.network)
    const request = ({ method, params = [] }: { method: string; params?: unknown[] }) => node.call(method, ...params)
    this.#context = context
    this.#key = key
    this.#policy = policy
    this.#node = node
    this.#chain = createPublicClient({
      transport: custom({ request }, { retryCount: 0 }),
      cacheTime: 0,
      ccipRead: false,
    })
  }

  async run(): Promise<never> {
    const { log, settings } = this.#context
    for (let failures = 0; ; ) {
      try {
        this.#report(await this.#step())
        failures = 0
        await sleep(settings.check_seconds * 1000)
      } catch (error) {
        const pauseMs = backOffMs(++failures, BACK_OFF)
        log.warn(`The registration could not be checked or sent: ${viemReason(error)}`, { pauseMs })
        await sleep(this.problem === undefined ? Math.min(pauseMs, settings.check_seconds * 1000) : pauseMs)
      }
    }
  }

  #report(problem: string | undefined): void {
    const { log } = this.#context
    const data = { address: this.#key.address }
    if (problem === this.problem) return
    if (problem) log.warn(`No proof can be made: ${problem}`, data)
    else log.info('The key is registered and allowed', data)
    this.problem = problem
  }

  /** Gives the problem that remains. */
  async #step(): Promise<string | undefined> {
    const { clock, settings } = this.#context
    const unspoken = forkProblemAt(settings.chain, clock.now() / 1000)
    if (unspoken) return unspoken
    const args = [this.#key.address] as const
    const policy = { address: this.#policy, abi: policyAbi } as const
    const registry = await this.#chain.readContract({ ...policy, functionName: 'registry' })
    const [isValid, quoteHash] = await this.#chain.readContract({
      address: registry,
      abi: registryAbi,
      functionName: 'getRegistrationStatus',
      args,
    })
    if (!isValid) {
      const state =
        BigInt(quoteHash) === 0n ? 'the key is not registered yet' : "the key's registration was invalidated"
      if (!this.funder) return `${state}, and the secret ${FUNDING_SECRET} is missing`
      this.#report(state)
      await this.#register(registry, this.funder)
      return state
    }
    this.#sent = undefined
    if (this.#allowed?.quoteHash === quoteHash && clock.now() - this.#allowed.at < POLICY_CHECK_MS) return undefined
    const [isAllowed] = await this.#chain.readContract({ ...policy, functionName: 'isAllowedPolicy', args })
    this.#allowed = isAllowed ? { quoteHash, at: clock.now() } : undefined
    return isAllowed ? undefined : `the policy ${this.#policy} does not have this workload; its owner must add it`
  }

  async #register(registry: Hex, funder: PrivateKeyAccount): Promise<void> {
    const { settings, log } = this.#context
    const [block, nonce] = await Promise.all([
      this.#chain.getBlock(),
      this.#chain.getTransactionCount({ address: funder.address }),
    ])
    const pending = this.#sent?.nonce === nonce ? this.#sent : undefined
    if (pending && block.number < pending.block + PATIENCE_BLOCKS) return
    const message = {
      rawQuote: await registryQuote(this.#context, this.#key.address),
      extendedRegistrationData: '0x',
      nonce: await this.#chain.readContract({
        address: registry,
        abi: registryAbi,
        functionName: 'nonces',
        args: [this.#key.address],
      }),
      deadline: block.timestamp + PERMIT_SECONDS,
    } as const
    const permit = await this.#key.signTypedData(
      registrationPermit({ chainId: settings.chain.id, verifyingContract: registry }, message),
    )
    const args = [message.rawQuote, '0x', message.nonce, message.deadline, permit] as const
    const call = {
      to: registry,
      data: encodeFunctionData({ abi: registryAbi, functionName: 'permitRegisterTEEService', args }),
    }
    const value = settings.verifier_fee_eth
    const gas = await this.#node.read(z.coerce.bigint(), 'eth_estimateGas', {
      ...call,
      from: funder.address,
      value: toQuantity(value),
    })
    const tip = await this.#chain.estimateMaxPriorityFeePerGas()
    const fees = {
      maxPriorityFeePerGas: above(tip, pending?.maxPriorityFeePerGas),
      maxFeePerGas: above(2n * (block.baseFeePerGas ?? 0n) + 2n * tip, pending?.maxFeePerGas),
    }
    const chainId = Number(settings.chain.id)
    const signed = await funder.signTransaction({ ...call, ...fees, value, chainId, nonce, gas: (gas * 11n) / 10n })
    const hash = await this.#node.call('eth_sendRawTransaction', signed)
    this.#sent = { ...fees, nonce, block: block.number }
    log.info('The registration was sent', { hash, from: funder.address })
  }
}

/** A node replaces a transaction only with one that pays at least a tenth more. */
function above(fee: bigint, former = 0n): bigint {
  const raised = (former * 9n) / 8n + 1n
  return fee > raised ? fee : raised
}
