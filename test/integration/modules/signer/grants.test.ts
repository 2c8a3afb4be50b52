import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { inspectManifest, packKeystores, verifyKeyEvidence } from 'redoubt'
import { expect, test } from 'vitest'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../../support/enclaves.js'
import { makeKeystore } from '../../../support/keystores.js'
import { commitmentRoot, SIGNER_CHAIN } from '../../../support/signer-api.js'

const objectRoot = `0x${'01'.repeat(32)}`
const calls = ['pubkeys', 'keys', 'sign', 'signProxy', 'generateProxy', 'record', 'evidence'].map(
  (name) => `signer.${name}`,
)
const [first, second] = await Promise.all([makeKeystore(), makeKeystore()])

const manifestWith = (settings, rest) =>
  manifestOf(
    {
      signer: { use: 'signer', config: { chain: SIGNER_CHAIN, import_keys: true, ...settings } },
      da: puppet({ calls }),
    },
    rest,
  )

async function start(settings, rest, values) {
  const enclave = await boot(manifestWith(settings, rest))
  expect((await enclave.provision({ ...values, 'signer.keystores': packKeystores([first, second]) })).ok).toBe(true)
  const call = (service, request) =>
    enclave.inModule('da', ({ bus }, [name, sent]) => bus.call(`signer.${name}`, sent), [service, request])
  await eventually(() => call('pubkeys'))
  const restarted = async () => {
    await eventually(() => expect(enclave.starts('signer')).toHaveLength(2))
    await eventually(() => call('pubkeys'))
  }
  const kill = () => process.kill(enclave.starts('signer')[0].pid, 'SIGKILL')
  return { enclave, call, kill, restarted, refusal: async (...request) => (await failureOf(call(...request))).code }
}

test('a module sees and uses only the keys that its grant names', async () => {
  const { call, refusal } = await start({ callers: { da: { keys: [first.pubkey] } } })
  expect(await call('pubkeys')).toEqual({ pubkeys: [first.pubkey] })
  expect((await call('sign', { pubkey: first.pubkey, objectRoot, nonce: 1 })).pubkey).toBe(first.pubkey)
  expect(await refusal('sign', { pubkey: second.pubkey, objectRoot, nonce: 1 })).toBe('KEY_NOT_GRANTED')
  expect(await refusal('generateProxy', { pubkey: second.pubkey, scheme: 'bls' })).toBe('KEY_NOT_GRANTED')
})

test('with proxy_only, a validator key signs nothing but delegations', async () => {
  const { call, refusal } = await start({ callers: { da: { proxy_only: true } } })
  expect(await refusal('sign', { pubkey: first.pubkey, objectRoot, nonce: 1 })).toBe('KEY_NOT_GRANTED')
  expect(await refusal('signProxy', { proxy: first.pubkey, objectRoot, nonce: 1 })).toBe('KEY_UNKNOWN')
  const { proxy } = (await call('generateProxy', { pubkey: first.pubkey, scheme: 'bls' })).message
  const { signature, signingId } = await call('signProxy', { proxy, objectRoot, nonce: 1 })
  expect(
    verify(commitmentRoot(objectRoot, signingId, 1n), PublicKey.fromHex(proxy), Signature.fromHex(signature)),
  ).toBe(true)
})

test('a rising nonce is taken once, even at the same moment or after a crash', async () => {
  const { enclave, call, refusal, kill, restarted } = await start({ callers: { da: { rising_nonce: true } } })
  const request = { pubkey: first.pubkey, objectRoot, nonce: 2n ** 64n - 2n }
  const twice = ({ bus }, sent) =>
    Promise.allSettled([1, 2].map(() => bus.call('signer.sign', sent))).then((all) => all.map(({ status }) => status))
  expect(await enclave.inModule('da', twice, request)).toEqual(['fulfilled', 'rejected'])
  kill()
  await restarted()
  expect(await refusal('sign', request)).toBe('NONCE_NOT_RISING')
  expect((await call('sign', { ...request, nonce: 2n ** 64n - 1n })).nonce).toBe(2n ** 64n - 1n)
})

test('every signature that left a signer which was killed under load is valid, and is in its record', async () => {
  const { enclave, call, kill, restarted } = await start({})
  const flood = async ({ bus, state }, request) => {
    Object.assign(state, { signed: [], nonce: 0 })
    const lane = async () => {
      for (;;) state.signed.push(await bus.call('signer.sign', { ...request, nonce: state.nonce++ }))
    }
    await Promise.allSettled(Array.from({ length: 48 }, lane))
    return state.signed
  }
  const flooding = enclave.inModule('da', flood, { pubkey: first.pubkey, objectRoot })
  await eventually(async () =>
    expect(await enclave.inModule('da', ({ state }) => state.signed?.length)).toBeGreaterThan(1500),
  )
  kill()
  const signed = await flooding
  await restarted()
  const recorded = new Set()
  for (let page = await call('record'); page.entries.length > 0; page = await call('record', { from: recorded.size })) {
    for (const { nonce } of page.entries) recorded.add(nonce)
  }
  expect(signed.filter(({ nonce }) => !recorded.has(nonce))).toEqual([])
  for (const { signingId, nonce, signature } of signed.slice(-100)) {
    expect(verify(commitmentRoot(objectRoot, signingId, nonce), first.publicKey, Signature.fromHex(signature))).toBe(
      true,
    )
  }
})

test('the record drops its oldest entries beyond record_entries', async () => {
  const { enclave, call } = await start({ record_entries: 40 })
  const many = async ({ bus }, request) => {
    for (let nonce = 0; nonce < 110; nonce++) await bus.call('signer.sign', { ...request, nonce })
  }
  await enclave.inModule('da', many, { pubkey: first.pubkey, objectRoot })
  const { entries, ...range } = await call('record')
  expect([range, entries[0].nonce, entries.at(-1).nonce]).toEqual([{ first: 64, next: 110 }, 64n, 109n])
})

test.each([
  ['enclave', undefined],
  ['operator', { 'store-key': '11'.repeat(32) }],
])('a generated key comes with evidence that it was, and that the %s holds the store', async (storeKey, values) => {
  const settings = { generate_keys: 1, callers: { da: { keys: 'generated' } } }
  const { enclave, call, kill, restarted } = await start(settings, { store: { key: storeKey } }, values)
  const [key, ...others] = (await call('pubkeys')).pubkeys
  expect(others).toEqual([])
  const challenge = `0x${'07'.repeat(32)}`
  const options = { ...enclave.checks, key, challenge, document: await enclave.evidence('0x01') }
  const reply = await call('evidence', { key, challenge })
  expect(await verifyKeyEvidence(reply, options)).toMatchObject({ key, storeKey })
  for (const [given, change] of [
    [reply, { key: first.pubkey }],
    [reply, { challenge: objectRoot }],
    [reply, { workloadId: undefined }],
    [reply, { module: 'da' }],
    [{ ...reply, statement: reply.statement.replace(key, first.pubkey) }, { key: first.pubkey }],
  ]) {
    expect((await failureOf(verifyKeyEvidence(given, { ...options, ...change }))).code).toMatch(/KEY_UNPROVEN|MISMATCH/)
  }
  kill()
  await restarted()
  const again = verifyKeyEvidence(await call('evidence', { key, challenge }), options)
  if (storeKey === 'enclave') expect((await again).key).toBe(key)
  else expect((await failureOf(again)).message).toContain('the operator can forge')
})

test('an imported key gets no such evidence', async () => {
  expect(await (await start({})).refusal('evidence', { key: first.pubkey })).toBe('KEY_IMPORTED')
})

test.each([
  [{ callers: { nobody: {} } }, 'no module of that name calls the signer'],
  [{ clients: { web: { signing_id: objectRoot } } }, 'needs listen'],
  [{ listen: '127.0.0.1:0', clients: { web: {} } }, 'needs a signing_id'],
  [
    {
      listen: '127.0.0.1:0',
      clients: { web: { signing_id: objectRoot } },
      callers: { da: { signing_id: objectRoot } },
    },
    'one signing ID',
  ],
  [{ callers: { da: { keys: { parameter: 'keys' } } } }, 'so that it is measured'],
  [{ chain: { genesis_fork_version: '0x10000038' } }, 'chain_id is required'],
])('the settings %j are refused before anything runs', async (settings, message) => {
  expect((await failureOf(inspectManifest(manifestWith(settings)))).message).toContain(message)
})
