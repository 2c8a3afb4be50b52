/**
 * A chain, a relay and a proposer in this process, around a simulated enclave with the built-in modules.
 *
 * @module
 */

import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import type { Server } from 'node:http'
import type { AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { startEnclave } from 'redoubt'
import { CodedError, createTdxSimulator, type Hex } from 'redoubt/attestation'
import { reasonOf } from '../../base/coded-error.js'
import { partialChainSchema } from '../../ethereum/forks/chain-schema.js'
import { EXECUTION_FORKS, type ExecutionFork, FORKS } from '../../ethereum/forks/forks.js'
import { ACCOUNTS, ROLES } from './accounts.js'
import { Beacon } from './beacon.js'
import { Chain } from './chain.js'
import { GAS_LIMIT, makeGenesis } from './genesis.js'
import { History } from './history.js'
import { devnetManifest } from './manifest.js'
import { Mempool } from './mempool.js'
import { Operator } from './operator.js'
import { type Devnet, type DevnetOptions, PORTS, readOptions } from './options.js'
import { Relay } from './relay.js'
import { createRpc } from './rpc/index.js'
import { Slots } from './slots.js'

export type { DevAccount } from './accounts.js'
export type { Devnet, DevnetBlock, DevnetOptions } from './options.js'

/** In a version 4 quote, after the signed part, a length and the signature. */
const ATTESTATION_KEY = { start: 700, end: 764 } as const
/** The genesis lies this far back, which leaves past slots for the blocks of the start. */
const START_SLOTS = 8
/** Without a clock it lies ahead, so that no deadline ever passes. */
const MANUAL_LEAD_SECONDS = 86_400
const FIRST_SLOT_LEAD_MS = 1000
const NEVER = Number.MAX_SAFE_INTEGER

/** The quote verifier needs it. */
const HAS_P256VERIFY: Readonly<Record<ExecutionFork, boolean>> = { prague: false, osaka: true }

type Closer = () => unknown

/**
 * Resolves once the builder's key is registered, so that the blocks from then on have proofs.
 *
 * @example
 * const devnet = await startDevnet({ slotSeconds: 1 })
 * for await (const { number, value } of devnet.blocks()) console.log(number, value)
 */
export async function startDevnet(options: DevnetOptions = {}): Promise<Devnet> {
  const closers: Closer[] = []
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer()
  }
  try {
    return { ...(await assemble(options, closers)), close }
  } catch (error) {
    await close()
    throw error
  }
}

/** The devnet stays in one fork. Each from Electra up to that one begins at genesis, and no later one ever does. */
function scheduleOf(fork: ExecutionFork): Record<string, number> {
  const scheduled = Object.values(FORKS).filter(({ number }) => number >= FORKS.electra.number)
  return Object.fromEntries(
    scheduled.map(({ name, number }) => [`${name}_fork_slot`, number <= EXECUTION_FORKS[fork].number ? 0 : NEVER]),
  )
}

async function serve(server: Server, address: string, closers: Closer[]): Promise<string> {
  server.listen(Number(address.split(':')[1]), '127.0.0.1')
  await once(server, 'listening').catch(({ code }) => {
    throw new CodedError(
      'LISTEN_FAILED',
      `Cannot listen on ${address}: ${code}. Choose another base port, or 0 for free ones.`,
    )
  })
  closers.push(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
}

async function assemble(options: DevnetOptions, closers: Closer[]): Promise<Omit<Devnet, 'close'>> {
  const { chainId, slotSeconds, port, fork } = readOptions(options)
  const { manual = false, sandbox = true, log = process.stderr, logLevel, onHead } = options
  const onFailure = (error: unknown): void =>
    void log.write(
      `${JSON.stringify({ level: 'error', time: new Date().toISOString(), msg: `Devnet: ${reasonOf(error)}` })}\n`,
    )
  const addressOf = (name: (typeof PORTS)[number]): string => `127.0.0.1:${port && port + PORTS.indexOf(name)}`

  const platform = createTdxSimulator()
  const attestationKey = (await platform.quote(new Uint8Array(64))).subarray(ATTESTATION_KEY.start, ATTESTATION_KEY.end)
  const timestamp = Math.floor(Date.now() / 1000) + (manual ? MANUAL_LEAD_SECONDS : -START_SLOTS * slotSeconds)
  const { genesis, contracts } = await makeGenesis({
    chainId: BigInt(chainId),
    fork,
    timestamp,
    attestationKey,
    alloc: options.alloc,
  })
  const settings = {
    chain_id: chainId,
    genesis_fork_version: '0x10000038',
    genesis_time_secs: timestamp,
    slot_time_secs: slotSeconds,
    ...scheduleOf(fork),
  }
  const state = await mkdtemp(join(tmpdir(), 'redoubt-state-'))
  closers.push(() => rm(state, { recursive: true, force: true }))
  const history = new History(join(state, 'chain'))
  closers.push(() => history.close())
  const chain = await Chain.start(BigInt(chainId), fork, genesis, history)
  const mempool = new Mempool(chain)
  const beacon = new Beacon(partialChainSchema.parse(settings))
  const relay = new Relay(chain, beacon)
  const urls = {
    rpc: await serve(createRpc(chain, mempool, onFailure), addressOf('rpc'), closers),
    relay: await serve(relay.createServer(onFailure), addressOf('relay'), closers),
    beacon: await serve(beacon.createServer(onFailure), addressOf('beacon'), closers),
  }

  const policy = HAS_P256VERIFY[fork] ? contracts.policy : undefined
  const builder = (await options.builderSettings?.({ genesis, endpoints: urls })) ?? {}
  const manifest = devnetManifest({
    chain: settings,
    policy,
    urls,
    relayPubkey: relay.pubkey,
    builder,
    pbs: options.pbsSettings ?? {},
    gateway: options.gateway === true ? {} : options.gateway || undefined,
    isManual: manual,
    addressOf,
  })
  const further = options.modules?.({ chain: settings, endpoints: urls }) ?? {}
  const taken = Object.keys(further).find((name) => manifest.modules?.[name])
  if (taken)
    throw new CodedError(
      'OPTION_INVALID',
      `The devnet has a module named ${taken} of its own. Give yours another name.`,
    )
  const configuration = {
    manifest: { ...manifest, modules: { ...manifest.modules, ...further } },
    folder: options.folder,
  }
  const enclave = await startEnclave(async () => configuration, { platform, sandbox, state, log, logLevel })
  closers.push(enclave.close)
  const endpoints = { ...urls, ...enclave.endpoints } as Devnet['endpoints']

  const stop = new AbortController()
  const terms = {
    feeRecipient: options.feeRecipient ?? ROLES.proposer.address,
    gasLimit: options.gasLimit ?? GAS_LIMIT,
  }
  const slots = new Slots({ chain, mempool, beacon, relay, ...terms, onHead, onFailure, signal: stop.signal })
  await slots.proposer.register(endpoints['pbs.api'])
  const validators = beacon.validators.map((key) => key.toHex() as Hex)
  const keystores = JSON.stringify({ format: 1, keystores: validators.map((secret) => ({ secret })) })
  const operator = new Operator(enclave, sandbox)
  await operator.provision({
    ...options.values,
    ...(options.gateway && { 'validators.keystores': keystores }),
    'builder.coinbase-key': ROLES.builder.privateKey,
    ...(policy && { 'flashtestation.funding-key': ROLES.funder.privateKey }),
  })
  beacon.hasValidators = true
  if (policy) await operator.register(policy, chain.id, mempool, slots)
  if (options.gateway) await operator.untilGatewayIsOpen(relay)
  slots.open(Date.now() + FIRST_SLOT_LEAD_MS)
  const running = manual ? undefined : slots.run(endpoints['pbs.api']).catch(onFailure)
  closers.push(() => Promise.all([stop.abort(), running]))
  const byHand =
    <Result>(step: () => Promise<Result>) =>
    (): Promise<Result> =>
      manual ? step() : Promise.reject(new CodedError('OPTION_INVALID', 'This needs a devnet with manual: true.'))

  return {
    enclave,
    workloadId: enclave.workloadId as Hex,
    trustRoot: enclave.trustRoot as string,
    endpoints,
    chainId,
    contracts,
    chain: settings,
    validators,
    accounts: ACCOUNTS,
    owner: ROLES.owner,
    builder: ROLES.builder,
    blocks: () => slots.blocks(),
    bestBid() {
      const { best } = relay
      if (!best) return undefined
      const { hash, transactions } = best.block
      return { hash, value: best.submission.message.value, transactions: transactions.map((each) => each.hash) }
    },
    propose: byHand(() => slots.propose(endpoints['pbs.api'])),
    reorg: byHand(() => slots.reorg()),
  }
}
