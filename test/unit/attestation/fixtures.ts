import { expect } from 'vitest'
import { createAttester } from '../../../attestation/attester.js'
import {
  CodedError,
  createTdxSimulator,
  type TdxCollateral,
  type TdxSimulatorOptions,
} from '../../../attestation/index.js'
import type { Grants, ModuleEvent, Workload } from '../../../attestation/module-events.js'
import { buildModuleLog } from '../../../attestation/module-log.js'

export const GRANTS: Grants = {
  calls: ['signer.sign'],
  connect: ['127.0.0.1:9000', { secret: 'rpc-url' }],
  listen: { api: { address: '127.0.0.1:8080', tls: 'attested', hosts: ['da.example'] } },
  secrets: ['rpc-url'],
  parameters: [],
  store: true,
  logs: true,
  flashtestation: false,
  memory: 134217728,
}

export function moduleEvent(name: string): ModuleEvent {
  return { type: 'module', name, hash: `0x${'22'.repeat(32)}`, settings: { chain: 'hoodi' }, grants: GRANTS }
}

export const WORKLOAD: Workload = {
  runtime: { type: 'runtime', version: '0.1.0', hash: `0x${'11'.repeat(32)}`, sandbox: true },
  manifest: { type: 'manifest', name: 'example', operators: [`0x${'ab'.repeat(20)}`], storeKey: 'operator', host: {} },
  modules: [moduleEvent('da'), moduleEvent('signer')],
}

export const LOG = buildModuleLog(WORKLOAD)

/** A simulated enclave that has measured `log`, with a quote and the options that verify it. */
export async function simulated(options: TdxSimulatorOptions = {}, log = LOG) {
  const platform = createTdxSimulator(options)
  await platform.measure(log)
  const collateral = platform.endorsements().collateral as TdxCollateral
  const { trustRoot } = platform
  return {
    platform,
    attester: createAttester(platform, log, { quotesPerSecond: 10_000 }),
    quote: Buffer.from(await platform.quote(Buffer.alloc(64, 7))),
    collateral,
    trustRoot,
    trust: { collateral, trustRoot },
  }
}

/** The coded error that `attempt` ends in. Anything else fails the test. */
export async function failure<E extends CodedError = CodedError>(
  attempt: Promise<unknown> | (() => unknown),
): Promise<E> {
  const running = typeof attempt === 'function' ? (async () => attempt())() : attempt
  const outcome = await running.then(
    () => 'no error',
    (error: unknown) => error,
  )
  expect(outcome).toBeInstanceOf(CodedError)
  return outcome as E
}

export function flipped(bytes: Uint8Array, offset: number, mask = 1): Buffer {
  const copy = Buffer.from(bytes)
  copy.writeUInt8(copy.readUInt8(offset) ^ mask, offset)
  return copy
}

export function json(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value))
}
