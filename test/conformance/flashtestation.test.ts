import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { blockContentHash } from 'redoubt/flashtestation'
import { encodeDeployData, encodeFunctionData, hashTypedData, keccak256, toBytes, toHex } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { formatAbiItem } from 'viem/utils'
import { expect, test } from 'vitest'
import { Executor } from '../../modules/builder/evm/executor.js'
import { NO_ACCOUNT, State } from '../../modules/builder/evm/state.js'
import { proofPermit, registrationPermit } from '../../modules/flashtestation/abi.js'
import { ROOT } from '../support/folders.js'
import { StandInVerifier } from '../support/solidity.js'
import { readVectorJson } from './vectors.js'

const compiled = JSON.parse(readFileSync(join(ROOT, 'dist/contracts/compiled.json'), 'utf8'))
const { FlashtestationRegistry, BlockBuilderPolicy } = compiled
const key = privateKeyToAccount(keccak256(toHex('flashtestation vector key 1')))
const transcript = readVectorJson('flashtestation/contract-transcript.json')
const owner = transcript.steps.find((step) => step.function === 'addWorkloadToPolicy').from

/** An empty chain, on which any address can send. */
async function emptyChain(id) {
  const blank = (name) => (name.length > 42 ? 0n : NO_ACCOUNT)
  const state = new State({ peek: blank, load: async (name) => blank(name) })
  const executor = await Executor.create(BigInt(id), 'prague')
  const zero = toHex(0, { size: 32 })
  const env = {
    chainId: BigInt(id),
    fork: 'prague',
    parentHash: zero,
    prevRandao: zero,
    number: 1n,
    timestamp: BigInt(transcript.blockTimestamp),
    coinbase: owner,
    gasLimit: 2n ** 25n,
    baseFee: 0n,
    blobBaseFee: 1n,
  }
  const send = async (sender, to, data) => {
    const from = sender.toLowerCase()
    const { nonce } = await state.account(from)
    return executor.run(state, env, {
      from,
      to: to?.toLowerCase(),
      data: toBytes(data),
      nonce,
      value: 0n,
      gasLimit: 2n ** 24n,
      maxFee: 0n,
      maxTip: 0n,
    })
  }
  const create = async (contract, ...args) =>
    (await send(owner, undefined, encodeDeployData({ ...contract, args }))).created
  const call = (to, { abi }, functionName, ...args) => send(owner, to, encodeFunctionData({ abi, functionName, args }))
  /** Puts a contract at a given address, behind the proxy that a deployment uses. */
  const deployAt = async (address, contract, next) => {
    const initialize = encodeFunctionData({ abi: contract.abi, functionName: 'initialize', args: [owner, next] })
    const proxy = await create(compiled.ERC1967Proxy, await create(contract), initialize)
    for (const [name, value] of [...state.changes])
      if (name.startsWith(proxy)) state.set(name.replace(proxy, address.toLowerCase()), value)
  }
  return { send, create, call, deployAt }
}

test.each(readVectorJson('flashtestation/block-content-hash.json').cases)('content hash %#', (block) => {
  const content = { ...block, number: BigInt(block.number), timestamp: BigInt(block.timestamp) }
  expect({ flat: blockContentHash(content), tuple: blockContentHash(content, 'tuple') }).toEqual(block.expected)
})

test.each(readVectorJson('flashtestation/eip712.json').cases)(
  'permit %#, by the module and by the contract',
  async ({ primaryType, domain, message, expected }) => {
    const isProof = primaryType === 'VerifyBlockBuilderProof'
    const fields = { ...message, nonce: BigInt(message.nonce), ...(!isProof && { deadline: BigInt(message.deadline) }) }
    const at = { chainId: BigInt(domain.chainId), verifyingContract: domain.verifyingContract }
    const permit = (isProof ? proofPermit : registrationPermit)(at, fields)
    expect(hashTypedData(permit)).toBe(expected.digest)
    const chain = await emptyChain(domain.chainId)
    const contract = isProof ? BlockBuilderPolicy : FlashtestationRegistry
    await chain.deployAt(at.verifyingContract, contract, owner)
    const read = async (...call) => toHex((await chain.call(at.verifyingContract, contract, ...call)).output)
    expect({
      domainSeparator: await read('domainSeparator'),
      structHash: await read('computeStructHash', ...Object.values(fields)),
      digest: await read(isProof ? 'getHashedTypeDataV4' : 'hashTypedDataV4', expected.structHash),
      signature: await key.signTypedData(permit),
    }).toEqual(expected)
  },
)

test('the contracts answer the recorded transcript as the deployed ones do', async () => {
  const { chainId, registry, policy, quote, steps } = transcript
  const chain = await emptyChain(chainId)
  await chain.deployAt(registry, FlashtestationRegistry, await chain.create(StandInVerifier, quote.verifierOutput))
  await chain.deployAt(policy, BlockBuilderPolicy, registry)
  expect(steps).toHaveLength(14)
  for (const {
    note,
    from,
    to,
    data,
    expected: { error: _, ...expected },
  } of steps) {
    const { error, output, logs } = await chain.send(from, to, data)
    const answer = error
      ? { success: false, revertData: toHex(output) }
      : { success: true, returnData: toHex(output), logs: logs.map((log) => ({ ...log, data: toHex(log.data) })) }
    expect(answer, note).toEqual(expected)
  }
})

test.each(Object.entries(readVectorJson('flashtestation/selectors.json')))(
  '%s has the published interface',
  (name, expected) => {
    const listed = (type, value) =>
      Object.fromEntries(
        compiled[name].abi
          .filter((item) => item.type === type)
          .map((item) => [formatAbiItem(item), value(keccak256(toHex(formatAbiItem(item))), item)]),
      )
    const selector = (hash) => hash.slice(0, 10)
    expect({
      function: listed('function', selector),
      event: listed('event', (topic0, { inputs }) => ({
        topic0,
        indexed: inputs.filter((each) => each.indexed).map((each) => each.name),
      })),
      error: listed('error', selector),
    }).toEqual(expected)
  },
)
