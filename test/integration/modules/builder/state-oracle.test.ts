import { keccak256 } from 'viem'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { expect, test } from 'vitest'
import { bootDevnet } from '../../../support/devnet.js'
import { eventually } from '../../../support/enclaves.js'
import { TOKEN } from '../../../support/orders.js'
import { contracts, creation, PROTOCOLS, place } from '../../../support/protocols.js'
import { httpServer, sendJson } from '../../../support/relays.js'

const [oracle, owned, other] = ['Oracle', 'Owned', 'Owned'].map((name) => place(name))
const CODE = creation('SameOwner')
const ID = keccak256(CODE)

async function start(settings) {
  const net = await bootDevnet({
    alloc: PROTOCOLS,
    builder: { state_oracle: { address: oracle.address, from_block: 0, ...settings } },
  })
  const [manager, ann] = net.users
  let owner = 0n
  return {
    ...net,
    manage: async (fields) => net.nextBlock(await net.send(manager, [net.tx(manager, { ...fields, gas: 3_000_000n })])),
    /** Ends a block, and gives `landed` or why a change of owner is not in it. */
    async takeover(adopter = owned) {
      const order = await net.send(ann, [net.tx(ann, adopter.setOwner(`0x${String(++owner).padStart(40, '0')}`))])
      const { hashes } = await net.nextBlock(order)
      return hashes.includes(order.hashes[0]) ? 'landed' : (await order.status()).reason
    },
  }
}

const KEPT_OUT = expect.stringContaining(`breaks the assertion ${ID}`)

test('an assertion holds from its activation block until its deactivation, and follows a reorganisation', async () => {
  const { manage, takeover, reorg, propose, metrics } = await start()
  await manage(oracle.add(owned.address, ID, 2n, CODE))
  expect([await takeover(), await takeover(), await takeover(other)]).toEqual(['landed', KEPT_OUT, 'landed'])
  expect(await metrics()).toMatch(/^builder_assertions\S* 1$/m)
  await manage(oracle.remove(owned.address, ID, 2n))
  expect([await takeover(), await takeover()]).toEqual([KEPT_OUT, 'landed'])
  // The removal's bundle is out of the pool by now, so it does not come back with the new blocks.
  for (let count = 0; count < 3; count++) await reorg()
  for (let count = 0; count < 3; count++) await propose()
  expect(await eventually(() => takeover())).toEqual(KEPT_OUT)
})

test('one that cannot be loaded closes its adopter, and no other', async () => {
  const { manage, takeover } = await start()
  const code = creation('Anomalous')
  await manage(oracle.add(owned.address, keccak256(code), 1n, code))
  expect([await takeover(), await takeover(other)]).toEqual([expect.stringContaining('uses anomalyContext'), 'landed'])
})

test("there is no bid until the DA server gives the code with the prover's signature", async () => {
  const [prover, stranger] = [0, 1].map(() => privateKeyToAccount(generatePrivateKey()))
  const withArgs = creation('NoDrain', TOKEN, 60n)
  const stored = async (id, bytecode, args, signer) => ({
    bytecode,
    encoded_constructor_args: args,
    prover_signature: await signer.sign({ hash: id }),
  })
  const held = {
    [keccak256(withArgs)]: await stored(
      keccak256(withArgs),
      contracts.NoDrain.bytecode,
      `0x${withArgs.slice(-128)}`,
      prover,
    ),
  }
  const { url } = await httpServer(({ body }, response) => {
    const { id, method, params } = JSON.parse(body)
    const result = method === 'da_get_assertion' && held[params[0]]
    sendJson(response, {
      jsonrpc: '2.0',
      id,
      ...(result ? { result } : { error: { code: -32001, message: 'not found' } }),
    })
  })
  const net = await start({ da_url: url, da_prover: prover.address })
  await net.manage(oracle.add(other.address, keccak256(withArgs), 1n, '0x'))
  await net.manage(oracle.inRelease02('AssertionAdded', owned.address, ID, 2n))
  await eventually(() => expect(net.bestBid()).toBeDefined())
  await net.propose()
  for (const [answer, words] of [
    [undefined, /did not come from the DA server.*not found/],
    [await stored(ID, creation('Endless'), '0x', prover), /does not hash to that ID/],
    [await stored(ID, CODE, '0x', stranger), /not signed by the prover/],
  ]) {
    held[ID] = answer
    const refusals = () => net.logs.filter(({ data }) => data?.code === 'RULES_UNAVAILABLE').map(({ msg }) => msg)
    await eventually(async () => {
      expect((await net.propose()).value).toBeUndefined()
      expect(refusals().at(-1)).toMatch(words)
    })
  }
  held[ID] = await stored(ID, CODE, '0x', prover)
  await eventually(() => expect(net.bestBid()).toBeDefined())
  expect(await net.takeover()).toEqual(KEPT_OUT)
  await net.manage(oracle.inRelease02('AssertionRemoved', owned.address, ID, 1n))
  expect(await net.takeover()).toBe('landed')
})
