import { startEnclave } from 'redoubt'
import { policyAbi, registryAbi } from 'redoubt/flashtestation'
import { parseAbi, toHex } from 'viem'
import { expect, test } from 'vitest'
import { redoubt } from '../../../support/commands.js'
import { shareDevnet } from '../../../support/devnet.js'
import { eventually, failureOf, manifestOf, operatorKey } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { addressAt } from '../../../support/orders.js'
import { asOwner, dropWorkload, proposeUntil } from './owner.js'

const net = await shareDevnet()

const verifierAbi = parseAbi([
  'function revoke(bytes32 quoteHash)',
  'function verifyAndAttestOnChain(bytes quote) view returns (bool, bytes)',
])
const registered = parseAbi(['event TEEServiceRegistered(address indexed tee, bytes rawQuote, bool existed)'])

test("the devnet's verifier checks the simulator's signature", async () => {
  const { node, contracts } = net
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

test('the key outlives its module, and is attested again when its registration is invalidated', async () => {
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
  const [{ transactionHash }] = await net.node.getLogs({ events: registered, fromBlock: 0n })
  const { from: address, nonce } = await net.node.getTransaction({ hash: transactionHash })
  await asOwner(
    net,
    [verifier, verifierAbi, 'revoke', quoteHash],
    [registry, registryAbi, 'invalidateAttestation', key],
  )
  await eventually(async () =>
    expect(await net.node.getTransactionCount({ address, blockTag: 'pending' })).toBe(nonce + 2),
  )
  await proposeUntil(net, async () => expect(await status()).toEqual([true, expect.not.stringMatching(quoteHash)]))
  expect((await net.verify((await net.nextBlock()).number)).builder).toBe(key)
  expect(net.logs.map(({ msg }) => msg)).toContain("No proof can be made: the key's registration was invalidated")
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
  const [{ address, privateKey }] = net.accounts
  const deploy = (verifier) =>
    redoubt(['contracts', 'deploy', '--rpc-url', net.endpoints.rpc, '--verifier', verifier, '--json'], {
      env: { REDOUBT_DEPLOYER_KEY: privateKey },
    })
  expect((await deploy(addressAt(0x999))).stdout).toMatch(/There is no contract at/)

  // The command waits for each of its four transactions before it sends the next.
  const deploying = deploy(net.contracts.verifier)
  const nonce = (blockTag) => net.node.getTransactionCount({ address, blockTag })
  for (let count = 1; count <= 4; count++) {
    await eventually(async () => expect(await nonce('pending')).toBe(count))
    await proposeUntil(net, async () => expect(await nonce('latest')).toBe(count))
  }
  const { registry, policy, owner } = (await deploying).json()
  expect(owner).toBe(address.toLowerCase())
  const read = async (address, abi, functionName) =>
    (await net.node.readContract({ address, abi, functionName })).toLowerCase()
  expect(await read(policy, policyAbi, 'registry')).toBe(registry)
  const abi = parseAbi(['function attestationContract() view returns (address)'])
  expect(await read(registry, abi, 'attestationContract')).toBe(net.contracts.verifier)
})

// This one is the last on the shared devnet, whose builder bids no more after it.
test('once the policy drops the workload, the builder does not bid', async () => {
  await dropWorkload(net)
  await proposeUntil(net, async () =>
    expect(await net.metrics()).toMatch(/builder_slots_total\{outcome="proof-refused"/),
  )
  expect(net.logs.some(({ data }) => data?.code === 'PROOF_REFUSED')).toBe(true)
})
