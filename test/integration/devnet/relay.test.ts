import { SecretKey } from '@chainsafe/blst'
import { expect, test } from 'vitest'
import { bidTraceRoot } from '../../../ethereum/consensus/bid-trace.js'
import { BUILDER_FORKS, traceOf } from '../../../ethereum/consensus/builder-types.js'
import { builderDomain, signingRoot } from '../../../ethereum/consensus/signing.js'
import { networkSchema } from '../../../ethereum/forks/chain-schema.js'
import { bootDevnet } from '../../support/devnet.js'
import { eventually } from '../../support/enclaves.js'
import { httpServer } from '../../support/relays.js'

const { submission: type } = BUILDER_FORKS.get('fulu')
const key = SecretKey.fromKeygen(Buffer.alloc(32, 7))
const domain = builderDomain(
  networkSchema.parse({ chain_id: 1337, genesis_fork_version: '0x10000038', genesis_time_secs: 1 }),
)

test("the devnet's relay runs a block again, and refuses one that is not what it claims", async () => {
  const tap = { relay: '', body: undefined }
  const { url } = await httpServer(async ({ method, url, body }, response) => {
    if (method === 'POST') tap.body = body
    response.end(method === 'POST' ? '' : await (await fetch(tap.relay + url)).text())
  })
  const builderSettings = ({ endpoints }) => Object.assign(tap, { relay: endpoints.relay }) && { relays: [{ url }] }
  const net = await bootDevnet({ builderSettings })
  await eventually(() => expect(tap.body).toBeDefined())
  const submit = async (edit, isSigned = true) => {
    const block = type.deserialize(Uint8Array.from(tap.body))
    block.message.builderPubkey = key.toPublicKey().toBytes()
    edit(block)
    if (isSigned) block.signature = key.sign(signingRoot(bidTraceRoot(traceOf(block)), domain)).toBytes()
    const headers = { 'content-type': 'application/octet-stream', 'eth-consensus-version': 'fulu' }
    const reply = await fetch(`${tap.relay}/relay/v1/builder/blocks`, {
      method: 'POST',
      headers,
      body: type.serialize(block),
    })
    return `${reply.status} ${await reply.text()}`
  }
  expect(await submit(() => {}, false)).toMatch(/^400 .*signature/)
  expect(await submit(({ message }) => message.value++)).toMatch(/^400 .*does not pay the proposer/)
  expect(await submit(({ message }) => message.proposerFeeRecipient.fill(1))).toMatch(/^400 .*fee recipient/)
  expect(await submit(({ executionPayload }) => executionPayload.stateRoot.fill(1))).toMatch(/^400 .*payload's root/)
  expect(await submit(({ executionPayload }) => executionPayload.transactions.pop())).toMatch(/^400 .*gas used/)
  expect(net.bestBid()).toBeUndefined()
  expect(await submit(() => {})).toMatch(/^200/)
  expect((await net.propose()).value).toBeGreaterThan(0n)
})
