import { setImmediate as settled } from 'node:timers/promises'
import { genesisData, networksChainConfig } from '@lodestar/config/networks'
import { ssz } from '@lodestar/types'
import {
  builderForksAt,
  chainWithId,
  declareForks,
  FORK_NAMES,
  FORKS,
  forkAt,
  fromEngineEnvelope,
  partialChainSchema,
  signingDomain,
  transactionProblem,
} from 'redoubt/ethereum'
import { fromHex, toHex } from 'redoubt/module'
import { describe, expect, test } from 'vitest'
import { GuestClock } from '../../../runtime/guest/clock.js'

const BLINDED = ['deneb', 'electra', 'fulu']
const custom = (table) => partialChainSchema.parse({ genesis_fork_version: '0x10000038', ...table })
const namesAt = (chain, slot) => builderForksAt(chain, slot).map(({ name }) => name)
const unsupported = (text) =>
  expect.objectContaining({ code: 'FORK_UNSUPPORTED', message: expect.stringContaining(text) })

describe('chains', () => {
  test.each(['mainnet', 'sepolia', 'hoodi'])("%s has Lodestar's genesis, versions and epochs", (name) => {
    const chain = partialChainSchema.parse(name)
    const config = networksChainConfig[name]
    expect(chain).toMatchObject({
      ...genesisData[name],
      id: BigInt(config.DEPOSIT_CHAIN_ID),
      genesisForkVersion: toHex(config.GENESIS_FORK_VERSION),
    })
    for (const fork of FORK_NAMES)
      expect(chain.forkVersions[fork]).toBe(toHex(config[`${fork.toUpperCase()}_FORK_VERSION`]))
    for (const fork of BLINDED) expect(chain.forkSlots[fork]).toBe(32 * config[`${fork.toUpperCase()}_FORK_EPOCH`])
  })

  // The times are those of go-ethereum's Amsterdam.
  test.each([
    ['sepolia', 1791294816],
    ['hoodi', 1797361944],
  ])('%s is in Gloas from %i, and in Fulu until then', (name, time) => {
    const chain = partialChainSchema.parse(name)
    const slot = (time - chain.genesisTime) / chain.slotSeconds
    expect(forkAt(chain, slot - 1, FORK_NAMES)).toBe(FORKS.fulu)
    expect(forkAt(chain, slot, FORK_NAMES)).toBe(FORKS.gloas)
    expect(() => forkAt(chain, slot, BLINDED)).toThrow(unsupported(`On ${name}, slot ${slot} is in gloas`))
  })

  test('a chain with no schedule stays on Fulu, even for a module that speaks a later fork', () => {
    for (const chain of [custom({}), chainWithId(424242n), partialChainSchema.parse('mainnet')])
      expect(forkAt(chain, 2 ** 40, FORK_NAMES).name).toBe('fulu')
    expect(() => forkAt(custom({}), 1, ['electra', 'gloas'])).toThrow(unsupported('is in fulu'))
  })

  test('a schedule that is given in part leaves the forks that it does not rule out', () => {
    expect(namesAt(custom({}), 5)).toEqual(['fulu', 'electra', 'deneb'])
    expect(namesAt(custom({ fulu_fork_slot: 10 }), 9)).toEqual(['electra', 'deneb'])
    expect(namesAt(custom({ fulu_fork_slot: 10 }), 10)).toEqual(['fulu'])
    expect(namesAt(custom({ electra_fork_slot: 0, gloas_fork_slot: 10 }), 9)).toEqual(['fulu', 'electra'])
    expect(() => namesAt(custom({ gloas_fork_slot: 10 }), 10)).toThrow(unsupported('is in gloas'))
    expect(() => namesAt(custom({ deneb_fork_slot: 10 }), 9)).toThrow(unsupported('is before deneb'))
  })

  test("a fork's domain is computed from its version and the chain's validators root, or names what is missing", () => {
    const config = networksChainConfig.hoodi
    const root = ssz.phase0.ForkData.hashTreeRoot({
      currentVersion: config.FULU_FORK_VERSION,
      genesisValidatorsRoot: fromHex(genesisData.hoodi.genesisValidatorsRoot),
    })
    const expected = `0x00000000${toHex(root).slice(2, 58)}`
    const version = { fulu_fork_version: toHex(config.FULU_FORK_VERSION) }
    const domainOn = (chain) => toHex(signingDomain(chain, 'beacon-proposer', 'fulu'))
    expect(domainOn(partialChainSchema.parse('hoodi'))).toBe(expected)
    expect(domainOn(custom({ ...version, genesis_validators_root: genesisData.hoodi.genesisValidatorsRoot }))).toBe(
      expected,
    )
    expect(() => domainOn(custom({}))).toThrow('needs fulu_fork_version')
    expect(() => domainOn(custom(version))).toThrow('needs genesis_validators_root')
  })
})

test("a transaction is held to its own fork's limits", () => {
  const transfer = { to: `0x${'11'.repeat(20)}`, data: new Uint8Array(), gasLimit: 21_000n }
  const problems = (changes) =>
    BLINDED.map((name) => transactionProblem({ ...transfer, ...changes }, FORKS[name]) ?? 'ok')
  const saying = (text) => expect.stringContaining(text)
  expect(problems({})).toEqual(['ok', 'ok', 'ok'])
  expect(problems({ gasLimit: 2n ** 24n + 1n })).toEqual(['ok', 'ok', saying('limit of 16777216')])
  expect(problems({ blobHashes: Array(7).fill('0x01') })).toEqual(['ok', 'ok', saying('limit of 6 blobs')])
  expect(problems({ data: Uint8Array.of(1), gasLimit: 21_016n })).toEqual(['ok', saying('21040'), saying('21040')])
  expect(problems({ authorizations: [{}], gasLimit: 46_000n })).toEqual([saying('cancun lacks'), 'ok', 'ok'])
})

describe('a module that declares its forks', () => {
  const DAY_MS = 86_400_000

  function declared(chain, spoken, nowMs) {
    const clock = new GuestClock()
    clock.set(nowMs)
    const warnings = []
    const problems = new Map()
    const context = {
      clock: clock.forModule(),
      log: { warn: (message) => warnings.push(message) },
      health: { report: (code, message) => problems.set(code, message), clear: (code) => problems.delete(code) },
    }
    const withdraw = declareForks(context, chain, spoken)
    const moveTo = (ms) => {
      clock.set(ms)
      return settled()
    }
    return { warnings, problem: () => problems.get('FORK_UNSUPPORTED'), withdraw, moveTo }
  }

  test('is warned at its start and a day ahead, and is unhealthy from the first slot of a fork that it lacks', async () => {
    const forkMs = 1791294816_000
    const module = declared(partialChainSchema.parse('sepolia'), BLINDED, forkMs - 30 * DAY_MS)
    expect(module.warnings).toEqual([expect.stringContaining('gloas begins at slot 11296768 (2026-10-06T13:53:36')])
    await module.moveTo(forkMs - DAY_MS)
    await module.moveTo(forkMs - 1)
    expect(module.warnings).toHaveLength(2)
    expect(module.problem()).toBeUndefined()
    await module.moveTo(forkMs)
    expect(module.problem()).toContain('On sepolia, slot 11296768 is in gloas')
    module.withdraw()
    expect(module.problem()).toBeUndefined()
  })

  test('is unhealthy at once after such a fork, and not at all once it has withdrawn', async () => {
    expect(declared(partialChainSchema.parse('hoodi'), BLINDED, 1797361944_000).problem()).toContain('is in gloas')
    const module = declared(partialChainSchema.parse('hoodi'), BLINDED, 1797361943_000)
    module.withdraw()
    await module.moveTo(1797361944_000)
    expect(module.problem()).toBeUndefined()
  })

  test('hears nothing of a fork that it speaks, or that is not scheduled', () => {
    for (const [chain, spoken] of [
      [partialChainSchema.parse('sepolia'), FORK_NAMES],
      [partialChainSchema.parse('mainnet'), BLINDED],
      [custom({ gloas_fork_slot: 2 ** 40 }), BLINDED],
    ]) {
      const module = declared(chain, spoken, 1790000000_000)
      expect([module.warnings, module.problem()]).toEqual([[], undefined])
    }
  })

  test('becomes healthy when the chain reaches a fork that it speaks', async () => {
    const module = declared(custom({ genesis_time_secs: 0, fulu_fork_slot: 10 }), ['fulu'], 0)
    expect(module.problem()).toContain('is in electra')
    await module.moveTo(120_000)
    expect(module.problem()).toBeUndefined()
  })

  test('on a chain with no clock is warned, and is unhealthy only if it speaks no slot at all', () => {
    const module = declared(custom({ gloas_fork_slot: 10 }), BLINDED, 0)
    expect([module.warnings, module.problem()]).toEqual([[expect.stringContaining('at slot 10;')], undefined])
    expect(declared(custom({ gloas_fork_slot: 0 }), BLINDED, 0).problem()).toContain('is in gloas')
  })
})

describe("a node's block", () => {
  const bytes = ['parentHash', 'feeRecipient', 'stateRoot', 'receiptsRoot', 'logsBloom', 'prevRandao', 'extraData']
  const numbers = ['blockNumber', 'gasLimit', 'gasUsed', 'timestamp', 'baseFeePerGas', 'blobGasUsed', 'excessBlobGas']
  const fields = Object.fromEntries([...bytes, ...numbers, 'blockHash'].map((name) => [name, '0x01']))
  const convert = (more, executionRequests = []) =>
    fromEngineEnvelope({
      executionPayload: { ...fields, transactions: [], withdrawals: [], ...more },
      blobsBundle: { commitments: [], proofs: [], blobs: [] },
      executionRequests,
    })

  test("is refused by the name of a later fork's field or request, unless the field is empty", () => {
    const withdrawal = `0x01${'00'.repeat(76)}`
    const { executionRequests } = convert({ slotNumber: null, blockAccessList: '0x' }, [withdrawal])
    expect(executionRequests.withdrawals).toHaveLength(1)
    expect(() => convert({ slotNumber: '0x0', blockAccessList: '0xc0' })).toThrow(
      unsupported('slotNumber and blockAccessList'),
    )
    expect(() => convert({}, ['0x03aa'])).toThrow(unsupported('requests of type 3'))
    expect(() => convert({}, [withdrawal, withdrawal])).toThrow(unsupported('two lists'))
  })
})
