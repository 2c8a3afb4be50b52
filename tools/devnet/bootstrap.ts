// What an operator does once the enclave is up: sends its keys, has the workload approved, and waits for its registration.
import { readFile } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Enclave, provision } from 'redoubt'
import { CodedError, createAttestedFetch, type Hex } from 'redoubt/attestation'
import { encodeFunctionData } from 'viem'
import { fromHex } from '../../base/bytes.js'
import { signTransaction } from '../../ethereum/execution/transactions.js'
import { policyAbi } from '../../modules/flashtestation/abi.js'
import { ROLES } from './accounts.js'
import type { Mempool } from './mempool.js'
import type { DevnetOptions } from './options.js'
import type { Slots } from './slots.js'

const POLL_MS = 50
const PATIENCE_MS = 60_000

type Parts = {
  readonly enclave: Enclave
  readonly chainId: bigint
  readonly policy: Hex | undefined
  readonly mempool: Mempool
  readonly slots: Slots
  readonly sandbox: boolean
  readonly values: DevnetOptions['values']
}

export async function bootstrap({
  enclave,
  chainId,
  policy,
  mempool,
  slots,
  sandbox,
  values: further,
}: Parts): Promise<void> {
  const workloadId = enclave.workloadId as Hex
  const checks = await checksFor(enclave, sandbox)
  const values = {
    ...further,
    'builder.coinbase-key': ROLES.builder.privateKey,
    ...(policy && { 'flashtestation.funding-key': ROLES.funder.privateKey }),
  }
  const { results } = await provision(enclave.endpoints.control, {
    ...checks,
    operator: ROLES.owner.privateKey,
    values,
  })
  const failure = results.find(({ error }) => error)?.error
  if (failure) throw new CodedError(failure.code, failure.message)
  if (!policy) return

  const data = fromHex(
    encodeFunctionData({
      abi: policyAbi,
      functionName: 'addWorkloadToPolicy',
      args: [workloadId, 'devnet', ['redoubt dev']],
    }),
  )
  const nonce = await mempool.nextNonce(ROLES.owner.address.toLowerCase() as Hex)
  const approval = { to: policy, data, nonce, value: 0n, gasLimit: 500_000n, maxFee: 10n ** 10n, maxTip: 0n }
  await mempool.add({
    transaction: signTransaction(approval, chainId, fromHex(ROLES.owner.privateKey)),
    sidecar: undefined,
  })
  await untilMetric(
    enclave,
    sandbox,
    /^flashtestation_ready.* 1$/m,
    "The enclave's key was not registered.",
    () => mempool.size > 0 && slots.mine(),
  )
}

async function checksFor(
  enclave: Enclave,
  sandbox: boolean,
): Promise<{ workloadId: Hex; trustRoot: Buffer; allowNoSandbox: boolean }> {
  return {
    workloadId: enclave.workloadId as Hex,
    trustRoot: await readFile(enclave.trustRoot as string),
    allowNoSandbox: !sandbox,
  }
}

export async function untilMetric(
  enclave: Enclave,
  sandbox: boolean,
  line: RegExp,
  failure: string,
  meanwhile?: () => unknown,
): Promise<void> {
  const fetch = createAttestedFetch(await checksFor(enclave, sandbox))
  const isThere = async (): Promise<boolean> =>
    line.test(await (await fetch(`${enclave.endpoints.control}/metrics`)).text())
  try {
    for (const began = Date.now(); !(await isThere()); await sleep(POLL_MS)) {
      if (Date.now() - began > PATIENCE_MS) throw new CodedError('DEVNET_FAILED', `${failure} See the log.`)
      await meanwhile?.()
    }
  } finally {
    await fetch.close()
  }
}
