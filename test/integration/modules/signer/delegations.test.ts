import { Signature, verify } from '@chainsafe/blst'
import { keccak256, toHex } from 'viem'
import { expect, test } from 'vitest'
import { fabricRoots } from '../../../../ethereum/fabric/roots.js'
import { newKey } from '../../../support/builder-messages.js'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../../support/enclaves.js'
import { COMMITTER, pubkeyOf } from '../../../support/fabric.js'
import { folderWith } from '../../../support/folders.js'
import { commitmentRoot, SIGNER_CHAIN, token } from '../../../support/signer-api.js'

const guarded = newKey()
const free = newKey()
const gateway = newKey()
const rival = newKey()
const SECRET = 'a secret for the tokens'
const objectRoot = `0x${'01'.repeat(32)}`
const to = (delegate, slot, proposer = guarded) => ({
  proposer: pubkeyOf(proposer),
  delegate: pubkeyOf(delegate),
  committer: COMMITTER,
  slot,
  metadata: '0x',
})

async function start(state, keys = [pubkeyOf(guarded)]) {
  const calls = ['signDelegation', 'sign', 'signProxy', 'generateProxy', 'api', 'record'].map(
    (service) => `signer.${service}`,
  )
  const clients = { outside: { signing_id: `0x${'07'.repeat(32)}`, legacy_route: true } }
  const config = {
    chain: SIGNER_CHAIN,
    delegation_keys: keys,
    listen: '127.0.0.1:0',
    clients,
    callers: { ann: { legacy_route: true } },
  }
  const enclave = await boot(
    manifestOf(
      { signer: { use: 'signer', config }, ann: puppet({ calls }), bob: puppet({ calls }) },
      { store: { key: 'operator' } },
    ),
    { state },
  )
  const keystores = JSON.stringify({ format: 1, keystores: [guarded, free].map((key) => ({ secret: key.toHex() })) })
  await enclave.provision({
    'store-key': '11'.repeat(32),
    'signer.keystores': keystores,
    'signer.jwts': `outside=${SECRET}`,
  })
  await eventually(() => expect(enclave.health().ok).toBe(true))
  const call = (module, service, request) =>
    enclave.inModule(module, ({ bus }, [name, sent]) => bus.call(`signer.${name}`, sent), [service, request])
  return { ...enclave, call, refusal: async (...args) => (await failureOf(call(...args))).code }
}

test('a key signs one delegation for a slot, whichever module asks, through a kill and a reboot', async () => {
  const state = folderWith()
  const first = await start(state)
  const signed = await first.call('ann', 'signDelegation', to(gateway, 7))
  const root = commitmentRoot(fabricRoots.delegation(signed.message), signed.signingId, BigInt(signed.nonce))
  expect(verify(root, guarded.toPublicKey(), Signature.fromHex(signed.signature))).toBe(true)
  expect(await first.call('ann', 'signDelegation', to(gateway, 7))).toEqual(signed)
  expect((await first.call('ann', 'record')).entries[0]).toMatchObject({
    kind: 'delegation',
    objectRoot: fabricRoots.delegation(signed.message),
  })
  for (const other of [
    to(rival, 7),
    { ...to(gateway, 7), metadata: '0x01' },
    { ...to(gateway, 7), committer: `0x${'02'.repeat(20)}` },
  ]) {
    expect(await first.refusal('bob', 'signDelegation', other)).toBe('DELEGATION_CONFLICT')
  }
  expect(await first.refusal('ann', 'signDelegation', to(gateway, 7, free))).toBe('KEY_UNPROTECTED')

  const slots = Array.from({ length: 30 }, (_, at) => 100 + at)
  const race = (slot) =>
    Promise.allSettled([
      first.call('ann', 'signDelegation', to(gateway, slot)),
      first.call('bob', 'signDelegation', to(rival, slot)),
    ])
  const won = (await Promise.all(slots.map(race))).map((pair) => pair.flatMap(({ value }) => value ?? []))
  expect(won.map(({ length }) => length)).toEqual(slots.map(() => 1))
  process.kill(first.starts('signer')[0].pid, 'SIGKILL')
  await first.close()

  // The settings no longer name the key, and its history still protects it.
  const second = await start(state, [])
  for (const [{ message }] of won) {
    const other = message.delegate === pubkeyOf(gateway) ? rival : gateway
    expect(await second.refusal('ann', 'signDelegation', to(other, message.slot))).toBe('DELEGATION_CONFLICT')
  }
  expect(await second.refusal('bob', 'sign', { pubkey: pubkeyOf(guarded), objectRoot, nonce: 1 })).toBe('KEY_PROTECTED')

  await Promise.all(
    Array.from({ length: 128 }, (_, at) => second.call('ann', 'signDelegation', to(gateway, 1000 + at))),
  )
  expect(await second.refusal('ann', 'signDelegation', to(rival, 7))).toBe('DELEGATION_CONFLICT')
})

test('a protected key signs no opaque root by any route, and its proxies and other keys do', async () => {
  const { call, refusal, endpoints } = await start(folderWith())
  const statusesFor = async (key) => {
    const routes = [
      ['/signer/v1/request_signature/bls', { pubkey: pubkeyOf(key), object_root: objectRoot, nonce: 1 }],
      ['/signer/v1/request_signature', { type: 'consensus', pubkey: pubkeyOf(key), object_root: objectRoot }],
    ]
    const statuses = routes.flatMap(([route, json]) => {
      const body = JSON.stringify(json)
      const claims = {
        module: 'outside',
        exp: Math.floor(Date.now() / 1000) + 300,
        route,
        payload_hash: keccak256(toHex(body)),
      }
      const headers = { 'content-type': 'application/json', authorization: `Bearer ${token(SECRET, claims)}` }
      const overBus = { method: 'POST', url: route, contentType: 'application/json', body: Buffer.from(body) }
      return [fetch(endpoints['signer.api'] + route, { method: 'POST', headers, body }), call('ann', 'api', overBus)]
    })
    return (await Promise.all(statuses)).map(({ status }) => status)
  }
  expect([await statusesFor(guarded), await statusesFor(free)]).toEqual([Array(4).fill(403), Array(4).fill(200)])
  expect(await refusal('bob', 'sign', { pubkey: pubkeyOf(guarded), objectRoot, nonce: 1 })).toBe('KEY_PROTECTED')
  const { message } = await call('bob', 'generateProxy', { pubkey: pubkeyOf(guarded), scheme: 'bls' })
  expect((await call('bob', 'signProxy', { proxy: message.proxy, objectRoot, nonce: 1 })).signature).toMatch(
    /^0x\w{192}$/,
  )
})

test('imported keys are not put under a protection that a restart would end', async () => {
  const signer = { use: 'signer', config: { chain: SIGNER_CHAIN, delegation_keys: 'all' } }
  expect((await failureOf(boot(manifestOf({ signer })))).message).toMatch(
    /delegate a slot twice.*store\.key = "operator"/,
  )
})
