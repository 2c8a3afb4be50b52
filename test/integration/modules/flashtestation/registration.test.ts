import { startEnclave } from 'redoubt'
import { policyAbi, registryAbi } from 'redoubt/flashtestation'
import { encodeFunctionData, parseAbi, toHex } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { expect, test } from 'vitest'
import { redoubt } from '../../../support/commands.js'
import { bootDevnet } from '../../../support/devnet.js'
import { eventually, failureOf, manifestOf, operatorKey } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { addressAt } from '../../../support/orders.js'

const verifierAbi = parseAbi([
  'function revoke(bytes32 quoteHash)',
  'function verifyAndAttestOnChain(bytes quote) view returns (bool, bytes)',
])
const registered = parseAbi(['event TEEServiceRegistered(address indexed tee, bytes rawQuote, bool existed)'])

/** Ends slots until something holds. */
const proposeUntil = (net, check) => eventually(() => net.propose().then(check))

async function asOwner(net, ...calls) {
  const owner = privateKeyToAccount(net.owner.privateKey)
  const txs = calls.map(([to, abi, functionName, ...args], ahead) =>
    net.tx(owner, { to, data: encodeFunctionData({ abi, functionName, args }), gas: 2_000_000n, ahead }),
  )
  const hashes = []
  for (const serializedTransaction of await Promise.all(txs))
    hashes.push(await net.node.sendRawTransaction({ serializedTransaction }))
  await proposeUntil(net, async () => {
    for (const hash of hashes) expect((await net.node.getTransactionReceipt({ hash })).status).toBe('success')
  })
}

test('the key outlives its module, and is attested again when its registration is invalidated', async () => {
  const net = await bootDevnet()
  const { registry, verifier } = net.contracts
  const { builder: key } = await net.verify((await net.nextBlock()).number)
  const starts = () => net.logs.filter(({ module, msg }) => module === 'flashtestation' && msg === 'Started')
  process.kill(starts()[0].data?.pid ?? starts()[0].pid, 'SIGKILL')
  await eventually(() => expect(starts()).toHaveLength(2))
  await net.propose()
  expect((await net.verify((await net.nextBlock()).number)).builder).toBe(key)

  const status = () =>
    net.node.readContract({ address: registry, abi: registryAbi, functionName: 'getRegistrationStatus', args: [key] })
  const [, quoteHash] = await status()
  await asOwner(
    net,
    [verifier, verifierAbi, 'revoke', quoteHash],
    [registry, registryAbi, 'invalidateAttestation', key],
  )
  await proposeUntil(net, async () => expect(await status()).toEqual([true, expect.not.stringMatching(quoteHash)]))
  expect((await net.verify((await net.nextBlock()).number)).builder).toBe(key)
  expect(net.logs.map(({ msg }) => msg)).toContain("No proof can be made: the key's registration was invalidated")
})

test("the devnet's verifier checks the simulator's signature", async () => {
  const { node, contracts } = await bootDevnet()
  const [{ args }] = await node.getLogs({ events: registered, fromBlock: 0n })
  const verdict = async (quote) =>
    (
      await node.readContract({
        address: contracts.verifier,
        abi: verifierAbi,
        functionName: 'verifyAndAttestOnChain',
        args: [toHex(quote)],
      })
    )[0]
  const quote = Buffer.from(args.rawQuote.slice(2), 'hex')
  expect(await verdict(quote)).toBe(true)
  for (const at of [10, 530, 600, 650]) expect(await verdict(quote.with(at, quote[at] ^ 1))).toBe(false)
})

test.each([false, true])('once the policy drops the workload, allow_unproven_blocks = %s decides', async (allowed) => {
  const net = await bootDevnet({ builder: { allow_unproven_blocks: allowed } })
  const abi = parseAbi(['function removeWorkloadFromPolicy(bytes32)'])
  await asOwner(net, [net.contracts.policy, abi, 'removeWorkloadFromPolicy', net.workloadId])
  if (allowed) {
    expect((await failureOf(net.verify((await net.nextBlock()).number))).code).toBe('PROOF_MISSING')
    return
  }
  await eventually(() => expect(net.logs.some(({ data }) => data?.code === 'PROOF_REFUSED')).toBe(true))
  await net.propose()
  await eventually(async () => expect(await net.metrics()).toMatch(/builder_slots_total\{outcome="proof-refused"/))
})

test.each(['sim-nitro', 'none'])('on %s it says at the start that it cannot register', async (platform) => {
  const secrets = folderWith({ 'flashtestation.funding-key': operatorKey })
  const config = { chain: 'hoodi', rpc_url: 'http://127.0.0.1:1', policy: addressAt(1) }
  const manifest = manifestOf({ flashtestation: { use: 'flashtestation', config } })
  const { message } = await failureOf(
    startEnclave(manifest, { platform, state: folderWith({}), secrets, log: { write() {} } }),
  )
  expect(message).toMatch(/takes only TDX quotes of version 4/)
})

test('contracts deploy puts a registry and a policy on a chain', async () => {
  const net = await bootDevnet({ manual: false, slotSeconds: 1 })
  const deploy = (verifier) =>
    redoubt(['contracts', 'deploy', '--rpc-url', net.endpoints.rpc, '--verifier', verifier, '--json'], {
      env: { REDOUBT_DEPLOYER_KEY: net.accounts[0].privateKey },
    })
  expect((await deploy(addressAt(0x999))).stdout).toMatch(/There is no contract at/)
  const { registry, policy, owner } = (await deploy(net.contracts.verifier)).json()
  expect(owner).toBe(net.accounts[0].address.toLowerCase())
  const read = async (address, abi, functionName) =>
    (await net.node.readContract({ address, abi, functionName })).toLowerCase()
  expect(await read(policy, policyAbi, 'registry')).toBe(registry)
  const abi = parseAbi(['function attestationContract() view returns (address)'])
  expect(await read(registry, abi, 'attestationContract')).toBe(net.contracts.verifier)
})
