import { checkCommitment, connectGateway, verifyCommitment } from 'redoubt/commitments'
import { encodeAbiParameters, keccak256, parseAbiParameters, parseEther, recoverAddress, toHex } from 'viem'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { afterAll, expect, test } from 'vitest'
import { eventually, failureOf } from '../../../support/enclaves.js'
import { inclusion, SLASHER } from '../../../support/fabric.js'
import { openGatewayNet } from '../../../support/gateway.js'
import { addressAt, blobOf, signed, TOOLBOX, toolbox } from '../../../support/orders.js'
import { rowsIn } from '../../../support/records.js'
import { commitmentRoot } from '../../../support/signer-api.js'

const [hal, ivy, joe] = Array.from({ length: 3 }, () => privateKeyToAccount(generatePrivateKey()))
const net = await openGatewayNet({
  gateway: { at_index: true, slot_commitments: 5, slot_gas: 2_000_000, slot_blobs: 1 },
  funded: [hal, ivy, joe],
  modules: () => ({ archive: { use: 'archive', config: { sources: ['builder', 'gateway', 'pbs'], flush_ms: 100 } } }),
})
afterAll(net.close)
const { gateway, commit, tx, send, endSlot, outcome, rpc } = net
const [ann, bob, cat, dan, eve, fay, gus] = net.users
const nextOpen = async () => (await net.openSlot()) + 1
const codeOf = async (promise) => (await failureOf(promise)).code
const through = async (slot, ...orders) => {
  while ((await net.openSlot()) < slot) await endSlot()
  return endSlot(...orders)
}

// The archive's sources are all in this enclave. This test is the first, so that its rows are the only ones.
test('an archive gives blocks, bids, bundles and commitments as JSON lines, with nothing of what did not land', async () => {
  const raws = [
    await net.tx(hal),
    await net.tx(hal, { ...toolbox('fail', 'no'), ahead: 1 }),
    await net.tx(ivy, toolbox('fail', 'no')),
  ]
  const landing = await net.send(hal, raws.slice(0, 2), { droppingTxHashes: [keccak256(raws[1])] })
  const failing = await net.send(ivy, [raws[2]])
  const slot = (await net.openSlot()) + 1
  await net.commit(slot, net.tx(joe))
  const block = await net.endSlot(landing, failing)
  for (let count = 0; count < 2; count++) await net.endSlot()

  await eventually(() =>
    expect(rowsIn(net, 'bundles')).toMatchObject([
      {
        signer: hal.address.toLowerCase(),
        status: 'landed',
        block_number: block.number,
        landed_transactions: [landing.hashes[0]],
      },
      { signer: ivy.address.toLowerCase(), status: 'missed', landed_transactions: [] },
    ]),
  )
  const ofBlock = (table) => rowsIn(net, table).filter(({ block_hash }) => block_hash === block.hash)
  expect(ofBlock('blocks')).toMatchObject([
    { slot: block.slot, value: String(block.value), transactions: 3, proven: 1 },
  ])
  expect(
    ofBlock('bids')
      .map(({ source, outcome }) => `${source} ${outcome}`)
      .sort(),
  ).toEqual(['builder ok', 'pbs won'])
  expect(rowsIn(net, 'commitments')).toMatchObject([{ slot, sender: joe.address.toLowerCase() }])
  for (const raw of raws.slice(1))
    for (const trace of [raw, keccak256(raw)]) expect(JSON.stringify(net.logs)).not.toContain(trace.slice(-40))
})

test("a commitment is signed as Fabric's are, given again on request, and kept with a proof that the proposer checks", async () => {
  const slot = await nextOpen()
  const raw = await tx(ann)
  const request = { commitment_type: 1, payload: inclusion(slot, raw).payload, slasher: SLASHER }
  await eventually(async () =>
    expect((await rpc('slots')).result.slots[0]).toEqual({
      slot,
      offerings: [{ chain_id: 1337, commitment_types: [1, 2] }],
    }),
  )
  const { result } = await rpc('commitmentRequest', [request])

  const hash = (types, values) => keccak256(encodeAbiParameters(parseAbiParameters(types), values))
  const request_hash = hash('(uint64,bytes,address)', [[1, request.payload, SLASHER]])
  expect(result.commitment).toEqual({ ...request, request_hash })
  const root = hash('uint256,(uint64,bytes,bytes32,address)', [3, [1, request.payload, request_hash, SLASHER]])
  const signer = await recoverAddress({
    hash: toHex(commitmentRoot(root, result.signing_id, BigInt(result.nonce))),
    signature: result.signature,
  })
  const [{ message: delegated }] = await (
    await fetch(`${net.endpoints.relay}/constraints/v0/relay/delegations/${slot}`)
  ).json()
  expect([signer.toLowerCase(), delegated.delegate]).toEqual([delegated.committer, gateway.delegate])
  expect((await rpc('commitmentRequest', { request })).result).toEqual(result)

  const receipt = await gateway.result(request_hash)
  expect(receipt).toMatchObject({
    slot,
    transactionHash: keccak256(raw),
    proposer: delegated.proposer,
    commitment: result,
  })
  expect(await outcome(receipt)).toEqual({ status: 'pending' })
  const block = await through(slot)
  for (let count = 0; count < 4; count++) await endSlot()
  expect(await outcome(JSON.parse(JSON.stringify(receipt)))).toEqual({
    status: 'kept',
    blockNumber: block.number,
    blockHash: block.hash,
    index: 0,
  })
  expect((await (await fetch(`${net.endpoints['pbs.api']}/redoubt/v1/slots/${slot}`)).json()).auctions).toMatchObject([
    { outcome: 'bid', constraints: 'proven' },
  ])
  expect((await net.verify(block.number)).workloadId).toBe(net.workloadId)
  expect((await rpc('commitmentResult', [request_hash])).result).toEqual(result)
})

test('what cannot be kept is refused, each with its reason', async () => {
  const slot = (await nextOpen()) + 1
  await commit(slot, tx(bob, { value: parseEther('6000') }))
  const poor = privateKeyToAccount(generatePrivateKey())
  const authorizationList = [await cat.signAuthorization({ address: TOOLBOX, chainId: 1337, nonce: 5 })]
  const balance = await net.node.getBalance(bob)
  const cases = [
    ['SLOT_PAST', /is past/, slot - 3, tx(cat)],
    ['SLOT_CLOSED', /cut-off/, slot - 2, tx(cat)],
    ['SLOT_UNDELEGATED', /not delegated/, slot + 100, tx(cat)],
    ['NONCE_CONFLICT', /promised to another request/, slot, tx(bob, { tip: 50 })],
    ['NONCE_CONFLICT', /promised for the later slot/, slot - 1, tx(bob, { ahead: 1 })],
    ['NONCE_CONFLICT', /the next of .* is 1/, slot, tx(bob, { ahead: 2 })],
    ['NONCE_CONFLICT', /has been used/, slot, tx(ann, { ahead: -1 })],
    ['BALANCE_TOO_LOW', /with its promises/, slot + 1, tx(bob, { ahead: 1, value: balance - parseEther('5000') })],
    ['BALANCE_TOO_LOW', /has 0 wei/, slot, tx(poor)],
    ['FEE_TOO_LOW', /fee cap is 1 wei/, slot, tx(cat, { gasPrice: 1n })],
    ['FEE_TOO_LOW', /blob fee cap/, slot, tx(cat, { ...blobOf('a'), maxFeePerBlobGas: 1n })],
    ['SLOT_FULL', /gas, over the limit of 2000000/, slot, tx(cat, { gas: 1_800_001n })],
    ['INDEX_TAKEN', /from 1 to 255/, slot, tx(cat), { index: 0 }],
    ['SLOT_FULL', /gas/, slot, tx(cat), { index: 100 }],
    ['REQUEST_INVALID', /for chain 1/, slot, signed(cat, { chainId: 1, nonce: 0 })],
    ['REQUEST_INVALID', /intrinsic/, slot, tx(cat, { gas: 20_000n })],
    ['REQUEST_INVALID', /authorizations/, slot, tx(dan, { authorizationList })],
    ['REQUEST_INVALID', /RLP/, slot, '0x02ff'],
    ['REQUEST_INVALID', /zero address/, slot, tx(cat), { slasher: addressAt(0) }],
  ]
  for (const [code, message, ...request] of cases) {
    expect(await failureOf(commit(...request))).toMatchObject({ code, message: expect.stringMatching(message) })
  }
  const { payload } = inclusion(slot, await tx(cat))
  for (const request of [
    { commitment_type: 3, payload },
    { commitment_type: 1, payload: `${payload}00` },
    { commitment_type: 1 },
  ]) {
    expect((await rpc('commitmentRequest', [{ ...request, slasher: SLASHER }])).error.code).toBe(-32602)
  }
  expect(await codeOf(gateway.result(`0x${'00'.repeat(32)}`))).toBe('COMMITMENT_UNKNOWN')

  // Of rivals for one nonce, or for the last places, no more get through.
  const settle = async (requests) =>
    (await Promise.allSettled(requests)).map(({ reason }) => reason?.code ?? 'ok').sort()
  const rivals = await Promise.all([1, 2, 3, 4].map((tip) => tx(cat, { tip })))
  expect(await settle(rivals.map((raw) => commit(slot, raw)))).toEqual([...Array(3).fill('NONCE_CONFLICT'), 'ok'])
  const crowd = await Promise.all([ann, dan, eve, fay, gus].map((user) => tx(user)))
  expect(await settle(crowd.map((raw) => commit(slot, raw)))).toEqual(['SLOT_FULL', 'SLOT_FULL', 'ok', 'ok', 'ok'])
  expect((await through(slot)).hashes).toHaveLength(5 + 2)
})

test('the quoted fee is the least that is taken, and rises with the distance', async () => {
  const slot = await nextOpen()
  const quote = async (at) =>
    (await gateway.fee({ slot: at, transaction: await tx(ann), slasher: SLASHER })).maxFeePerGas
  await eventually(async () => expect((await gateway.slots())[0]).toBe(slot))
  const [near, far] = await eventually(async () => {
    const { baseFeePerGas, gasUsed, gasLimit } = await net.node.getBlock()
    const next = baseFeePerGas - (baseFeePerGas * (gasLimit / 2n - gasUsed)) / (gasLimit / 2n) / 8n
    expect(await quote(slot)).toBe(next + next / 8n + 1n)
    return [await quote(slot), await quote(slot + 6)]
  })
  expect(far).toBeGreaterThan(2n * near)
  expect(await codeOf(commit(slot, tx(ann, { gasPrice: near - 1n })))).toBe('FEE_TOO_LOW')
  const receipt = await commit(slot, tx(ann, { gasPrice: near }))
  await through(slot)
  expect((await outcome(receipt)).status).toBe('kept')
})

test('a blob, a transaction that reverts and one at an index are kept, with orders and fillers before the index', async () => {
  const slot = await nextOpen()
  const receipts = [
    await commit(slot, tx(ann, blobOf('promised'))),
    await commit(slot, tx(bob, toolbox('fail', 'no'))),
    await commit(slot, tx(cat), { index: 5 }),
  ]
  expect(await failureOf(commit(slot, tx(dan, blobOf('another'))))).toMatchObject({
    code: 'SLOT_FULL',
    message: expect.stringContaining('blobs'),
  })
  await endSlot()
  const fits = await send(dan, [tx(dan, { tip: 5 }), tx(dan, { tip: 5, ahead: 1 })])
  const tooLong = await send(
    eve,
    [0, 1, 2, 3].map((ahead) => tx(eve, { tip: 90, ahead })),
  )
  const spoiler = await send(cat, [tx(cat, { tip: 900 })])
  const { hashes } = await endSlot(fits, tooLong, spoiler)
  const promised = receipts.map(({ transactionHash }) => transactionHash)
  expect(hashes.slice(0, 10)).toEqual([
    promised[0],
    promised[1],
    ...fits.hashes,
    expect.any(String),
    promised[2],
    ...tooLong.hashes,
  ])
  expect((await net.node.getTransaction({ hash: hashes[4] })).from).toBe(net.builder.address.toLowerCase())
  expect(await Promise.all(receipts.map(outcome))).toMatchObject([0, 1, 5].map((index) => ({ status: 'kept', index })))
})

test("a promise that its sender has spoilt in another builder's block costs the others nothing", async () => {
  const slot = await nextOpen()
  const spoilt = await commit(slot, tx(fay))
  const other = await commit(slot, tx(gus))
  // Without a builder, the proposer builds the block before from the mempool.
  await net.node.sendRawTransaction({ serializedTransaction: await tx(fay, { tip: 7 }) })
  const { pid } = net.logs.findLast(({ module, msg }) => module === 'pbs' && msg === 'Started')
  process.kill(pid, 'SIGSTOP')
  expect((await net.propose().finally(() => process.kill(pid, 'SIGCONT'))).value).toBeUndefined()
  await endSlot()
  expect([await outcome(spoilt), await outcome(other)]).toMatchObject([
    { status: 'broken', reason: 'nonce-used' },
    { status: 'kept' },
  ])
})

test('the client takes no gateway but the pinned one, and no commitment but a whole one', async () => {
  const url = net.endpoints['gateway.api']
  expect(await codeOf(connectGateway(url, { ...net.checks, workloadId: `0x${'00'.repeat(32)}` }))).toBe(
    'WORKLOAD_MISMATCH',
  )
  expect(await codeOf(connectGateway(url, { ...net.checks, workloadId: undefined }))).toBe('OPTION_INVALID')
  expect(await codeOf(connectGateway(net.endpoints['builder.orders'], net.checks))).toBe('LISTENER_MISMATCH')

  for (const misused of [
    () => connectGateway(url),
    () => connectGateway(undefined, net.checks),
    () => checkCommitment({ commitment: {} }),
    () => commit(1, tx(ann), { atIndex: 0 }),
  ])
    expect(await codeOf(misused())).toBe('OPTION_INVALID')

  const slot = await nextOpen()
  const { commitment, delegation, chain, proposer } = await commit(slot, tx(ann))
  const later = await commit(slot + 1, tx(bob))
  const options = { chain, delegation, proposer }
  const r = commitment.signature.slice(0, 66)
  const s = `0x${commitment.signature.slice(66, 130)}`
  const v = Number(`0x${commitment.signature.slice(130)}`)
  expect(verifyCommitment({ ...commitment, signature: { r, s, yParity: toHex(v - 27) } }, options).committer).toBe(
    gateway.committer,
  )
  for (const [changed, more, message] of [
    [{ nonce: 1 }, {}, /signed by/],
    [{ commitment: { ...commitment.commitment, slasher: addressAt(9) } }, {}, /request hash/],
    [{}, { chain: 'hoodi' }, /delegation does not hold/],
    [{}, { delegation: later.delegation }, /for slot/],
    [{}, { proposer: later.proposer }, /not from the proposer/],
    [{}, { delegation: undefined }, /Give the committer/],
  ]) {
    expect(() => verifyCommitment({ ...commitment, ...changed }, { ...options, ...more })).toThrow(message)
  }
})
