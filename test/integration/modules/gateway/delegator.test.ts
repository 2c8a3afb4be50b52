// A proposer's enclave and a gateway's, apart, beside a devnet that has neither.
import { readFileSync } from 'node:fs'
import { PublicKey, SecretKey, Signature, verify } from '@chainsafe/blst'
import { bls12_381 } from '@noble/curves/bls12-381.js'
import { inspectManifest } from 'redoubt'
import { connectGateway } from 'redoubt/commitments'
import { decodeAbiParameters, encodeAbiParameters, keccak256, parseAbiParameters } from 'viem'
import { expect, onTestFinished, test } from 'vitest'
import { shareDevnet } from '../../../support/devnet.js'
import { boot, eventually, failureOf, manifestOf } from '../../../support/enclaves.js'
import { delegation, SLASHER } from '../../../support/fabric.js'
import { addressAt } from '../../../support/orders.js'
import { metricOf } from '../../../support/records.js'
import { httpServer } from '../../../support/relays.js'
import { commitmentRoot } from '../../../support/signer-api.js'

const net = await shareDevnet({ pbsSettings: { constraints: {} } })
const common = (url = net.endpoints.relay, api = 'spec') => ({
  chain: net.chain,
  beacon_url: net.endpoints.beacon,
  relays: [{ url, api }],
  poll_ms: 100,
})
const delegationsOf = async (slot) =>
  (await fetch(`${net.endpoints.relay}/constraints/v0/relay/delegations/${slot}`)).json()
const listedBy = async ({ endpoints }) => (await fetch(`${endpoints['delegator.api']}/delegations`)).json()

function startGateway(settings) {
  return boot(
    manifestOf({
      gateway: {
        use: 'gateway',
        config: { ...common(), listen: '127.0.0.1:0', node_url: net.endpoints.rpc, ...settings },
      },
    }),
  )
}

const attested = ({ endpoints, trustRoot, workloadId }) => ({
  url: endpoints['gateway.api'],
  attestation: { workload_ids: [workloadId], trust_root: readFileSync(trustRoot, 'utf8') },
})

/** `own` are the numbers of its validators. */
async function startProposer(own, settings) {
  const signer = { use: 'signer', config: { chain: net.chain, delegation_keys: 'all', allow_losing_delegations: true } }
  const enclave = await boot(
    manifestOf({ signer, delegator: { use: 'delegator', config: { ...common(), lookahead_slots: 12, ...settings } } }),
  )
  await enclave.provision({
    'signer.keystores': JSON.stringify({ format: 1, keystores: own.map((at) => ({ secret: net.validators[at] })) }),
  })
  return enclave
}

test("only the operator's slots are delegated, only to a gateway that passes the policy, and never twice", async () => {
  const gateway = await startGateway()
  const wrong = attested({ ...gateway, workloadId: `0x${'11'.repeat(32)}` })
  const misled = await startProposer([1], { gateway: wrong })
  await eventually(async () => expect(await metricOf(misled, 'delegator_delegations_total')).toBeGreaterThan(0))
  expect(JSON.stringify(misled.logs)).toMatch(/gateway is not accepted. WORKLOAD_MISMATCH/)
  await misled.close()
  expect(await delegationsOf(9)).toEqual([])

  await startProposer([1], { gateway: attested(gateway) })
  const client = await connectGateway(gateway.endpoints['gateway.api'], gateway.checks)
  onTestFinished(client.close)
  await eventually(async () => expect(await client.slots()).toEqual([5, 9, 13]))
  const refusal = await failureOf(client.commit({ slot: 8, transaction: await net.tx(net.users[0]), slasher: SLASHER }))
  expect(refusal.code).toBe('SLOT_UNDELEGATED')

  // A signer that has lost its history is not asked for what a relay already has.
  const amnesiac = await startProposer([1], {
    gateway: { delegate: client.delegate, committer: addressAt(7) },
    listen: '127.0.0.1:0',
  })
  await eventually(async () =>
    expect((await listedBy(amnesiac)).map(({ message }) => message.committer)).toEqual(Array(3).fill(client.committer)),
  )
  expect((await amnesiac.fetch('/metrics')).text).not.toMatch(/^signer_signatures_total/m)
})

test("constraints reach a relay of the reference's routes that fails at first, and the builder keeps them", async () => {
  const posts = []
  const { url } = await httpServer(async ({ url, method, body }, response) => {
    if (method === 'POST') posts.push(url)
    if (url === '/constraints' && posts.filter((each) => each === url).length <= 3)
      return response.writeHead(500).end('Not now')
    const answer = await fetch(net.endpoints.relay + url, { method, ...(method === 'POST' && { body }) })
    response.writeHead(answer.status).end(await answer.text())
  })
  const gateway = await startGateway({ ...common(url, 'reference'), close_when_announced: true })
  await startProposer([2], { ...common(url, 'reference'), gateway: attested(gateway) })
  const client = await connectGateway(gateway.endpoints['gateway.api'], gateway.checks)
  onTestFinished(client.close)
  const slot = 6
  await eventually(async () => expect(await client.slots()).toContain(slot))
  const { transactionHash } = await client.commit({ slot, transaction: await net.tx(net.users[0]), slasher: SLASHER })

  while ((await net.propose()).slot < slot - 1);
  await eventually(async () =>
    expect((await gateway.fetch('/metrics')).text).toMatch(/^gateway_posts_total\{.*result="ok".* 1$/m),
  )
  expect(JSON.stringify(gateway.logs)).toMatch(
    /not taken by the relay 127.0.0.1:\d+: it answered 500: Not now.*Constraints posted/,
  )
  await eventually(() => expect(net.bestBid()?.transactions[0]).toBe(transactionHash))
  expect((await net.propose()).value).toBeGreaterThan(0n)
  expect([...new Set(posts)]).toEqual(['/delegation', '/constraints'])
})

test('no slot from Gloas on is delegated, offered or promised, even if another delegator has handed it over', async () => {
  const chain = { ...net.chain, gloas_fork_slot: 15 }
  const gateway = await startGateway({ chain })
  const client = await connectGateway(gateway.endpoints['gateway.api'], gateway.checks)
  onTestFinished(client.close)
  const proposer = await startProposer([3], {
    chain,
    gateway: attested(gateway),
    listen: '127.0.0.1:0',
    lookahead_slots: 20,
  })
  await eventually(async () => expect(await client.slots()).toEqual([7, 11]))
  expect((await listedBy(proposer)).map(({ message }) => message.slot)).toEqual(['7', '11'])
  expect(await delegationsOf(15)).toEqual([])

  // The gateway reads slots in order, so once it offers the earlier of these it has come to the later.
  const keys = { toPublicKey: () => PublicKey.fromHex(client.delegate) }
  for (const slot of [15, 12]) {
    const signed = delegation(SecretKey.fromHex(net.validators[slot % 4]), keys, slot, { committer: client.committer })
    const posted = await fetch(`${net.endpoints.relay}/delegation`, { method: 'POST', body: JSON.stringify(signed) })
    expect(posted.status).toBe(200)
  }
  await eventually(async () => expect(await client.slots()).toEqual([7, 11, 12]))
  const terms = { transaction: await net.tx(net.users[1]), slasher: SLASHER }
  for (const ask of [client.commit, client.fee]) {
    expect(await failureOf(ask({ ...terms, slot: 15 }))).toMatchObject({
      code: 'REQUEST_INVALID',
      message: expect.stringContaining('slot 15 is in gloas; the supported forks are deneb, electra, fulu'),
    })
  }
  expect((await client.commit({ ...terms, slot: 12 })).slot).toBe(12)
  expect(await client.slots()).toEqual([7, 11, 12])
  for (const { logs, fetch } of [gateway, proposer]) {
    expect(logs).toContainEqual(expect.objectContaining({ level: 'warn', data: { fork: 'gloas', slot: 15 } }))
    expect((await fetch('/health')).status).toBe(200)
  }
})

test('registrations are signed for the owner, and encoded as the registry takes them', async () => {
  const owner = addressAt(0xabc)
  const gateway = { delegate: bls12_381.G1.Point.BASE.toHex().replace(/^/, '0x'), committer: addressAt(7) }
  const { endpoints } = await startProposer([0, 3], {
    gateway,
    listen: '127.0.0.1:0',
    urc_owner: owner,
    lookahead_slots: 1,
  })
  const { registrations, signing_id, data } = await (await fetch(`${endpoints['delegator.api']}/registrations`)).json()
  const root = keccak256(encodeAbiParameters(parseAbiParameters('uint256,address'), [1n, owner]))
  const [rows, ...rest] = decodeAbiParameters(
    parseAbiParameters('(uint256[4],uint256[8],uint64)[],address,bytes32'),
    `0x${data.slice(10)}`,
  )
  expect([data.slice(0, 10), rows.length, ...rest.map((each) => each.toLowerCase())]).toEqual([
    '0xdce43695',
    2,
    owner,
    signing_id,
  ])
  const words = (...numbers) => numbers.flatMap((number) => [number >> 256n, BigInt.asUintN(256, number)])
  for (const [at, { pubkey, signature, nonce }] of registrations.entries()) {
    expect(
      verify(commitmentRoot(root, signing_id, BigInt(nonce)), PublicKey.fromHex(pubkey), Signature.fromHex(signature)),
    ).toBe(true)
    const key = bls12_381.G1.Point.fromHex(pubkey.slice(2)).toAffine()
    const point = bls12_381.G2.Point.fromHex(signature.slice(2)).toAffine()
    expect(rows[at]).toEqual([
      words(key.x, key.y),
      words(point.x.c0, point.x.c1, point.y.c0, point.y.c1),
      BigInt(nonce),
    ])
  }
})

test.each([
  [{ url: 'https://gateway.example' }, /`url` with `attestation`/],
  [{ url: 'https://gateway.example', attestation: {} }, /is not pinned/],
  [{ module: 'absent' }, /absent/],
])('a gateway of %j is refused in the manifest', async (gateway, message) => {
  const modules = {
    signer: { use: 'signer', config: { chain: 'hoodi' } },
    delegator: { use: 'delegator', config: { ...common(), gateway } },
  }
  expect((await failureOf(inspectManifest(manifestOf(modules)))).message).toMatch(message)
})
