import { join } from 'node:path'
import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { packKeystores, readKeys } from 'redoubt'
import { expect, test } from 'vitest'
import { commitmentRoot, proxyDelegationRoot, signingDomain, signingRoot } from '../../ethereum/consensus/signing.js'
import { chainSchema } from '../../ethereum/forks/chain-schema.js'
import { signRoot } from '../../modules/signer/keys/schemes.js'
import { bytes, hex } from '../support/builder-messages.js'
import { boot, manifestOf, puppet } from '../support/enclaves.js'
import { folderWith } from '../support/folders.js'
import { signerApi } from '../support/signer-api.js'
import { readVectorJson, vectorPath } from './vectors.js'

const vector = (name) => readVectorJson('signer', `${name}.json`)
const { entries } = readVectorJson('keystores', 'index.json')
const expectedOf = (kind) => entries.find((entry) => entry.kind.includes(kind)).expected
const at = (...parts) => vectorPath('keystores', ...parts)
const known = vector('bls-consensus-hoodi')
const MODULE = 'TEST_MODULE'

/** A running signer with these keys, and the client of its API. */
async function signerWith(keystores, { chain, signing_id } = known.input) {
  const config = { chain, listen: '127.0.0.1:0', clients: { [MODULE]: { signing_id, legacy_route: true } } }
  const enclave = await boot(manifestOf({ signer: { use: 'signer', config } }))
  const outcome = await enclave.provision({ 'signer.jwts': `${MODULE}=secret`, 'signer.keystores': keystores })
  const api = signerApi(enclave.endpoints['signer.api'], { module: MODULE }, 'secret')
  const keys = async () => (await api('/signer/v1/get_pubkeys')).json().keys
  return { enclave, outcome, api, keys, pubkeys: async () => (await keys()).map(({ consensus }) => consensus) }
}

const layout = (format, secrets = 'secrets', keys = 'keys') =>
  readKeys({ keys: { format, keysPath: at(format, keys), secretsPath: at(format, secrets) } })
const request = ({ object_root, nonce }) => ({ object_root, nonce: BigInt(nonce) })

test.each([
  ['lighthouse'],
  ['teku'],
  ['nimbus'],
  ['lodestar'],
  ['prysm', 'empty_pass', 'direct/accounts/all-accounts.keystore.json'],
])("%s's layout gives its keys, and Commit-Boost's known signature", async (format, ...paths) => {
  const { pubkeys, api, enclave } = await signerWith(await layout(format, ...paths))
  expect(await pubkeys()).toEqual(
    expectedOf(format)
      .keys.map(({ pubkey }) => pubkey)
      .sort(),
  )
  const reply = await api('/signer/v1/request_signature/bls', { pubkey: known.input.pubkey, ...request(known.input) })
  expect(reply.json().signature).toBe(known.expected.signature)
  expect(enclave.logs.find(({ msg }) => msg === 'Decrypting keys').data).toMatchObject({
    total: format === 'prysm' ? 1 : 2,
  })
})

test("each of Lodestar's password files opens exactly one key, and the other is reported", async () => {
  for (const { pubkey } of expectedOf('lodestar').keys) {
    const { pubkeys, outcome } = await signerWith(await layout('lodestar', `secrets/${pubkey}`))
    expect([await pubkeys(), outcome.results.at(-1).note]).toEqual([[pubkey], expect.stringContaining('1 skipped')])
  }
})

test('the known signature also comes over the bus, with its signing root', async () => {
  const { input, expected } = known
  const config = { chain: input.chain, callers: { da: { signing_id: input.signing_id } } }
  const enclave = await boot(manifestOf({ signer: { use: 'signer', config }, da: puppet({ calls: ['signer.sign'] }) }))
  await enclave.provision({ 'signer.keystores': await layout('lighthouse') })
  const sent = { pubkey: input.pubkey, objectRoot: input.object_root, nonce: BigInt(input.nonce) }
  expect(await enclave.inModule('da', ({ bus }, each) => bus.call('signer.sign', each), sent)).toMatchObject({
    signature: expected.signature,
    signingRoot: expected.signing_root,
    chainId: BigInt(input.chain_id),
  })
})

test("the standard's scrypt and PBKDF2 keystores open within the signer's memory", async () => {
  for (const kdfs of [['scrypt', 'scrypt', 'scrypt'], ['pbkdf2']]) {
    const { password, pubkey } = expectedOf('EIP-2335')
    const keystores = kdfs.map((kdf) => ({ keystore: readVectorJson('keystores/eip2335', `${kdf}.json`), password }))
    expect(await (await signerWith(packKeystores(keystores))).pubkeys()).toEqual([pubkey])
  }
})

test("a plain key list and Commit-Boost's proxy store import, but only on the chain of the delegation", async () => {
  const proxies = { keysPath: at('proxy/keys'), secretsPath: at('proxy/secrets') }
  const keystores = await readKeys({ keys: { keyPath: at('plain-keys.json') }, proxies })
  const { delegator, key } = expectedOf('proxy store')
  const { keys, pubkeys } = await signerWith(keystores, { ...known.input, chain: 'mainnet' })
  expect(await pubkeys()).toEqual(expectedOf('plain').pubkeys.toSorted())
  expect(await keys()).toContainEqual({ consensus: delegator, proxy_bls: [key.pubkey], proxy_ecdsa: [] })
  expect((await signerWith(keystores)).outcome.results.at(-1).error.message).toContain('did not sign on this chain')
})

test('the delegation has its known roots and signature', () => {
  const { input, expected } = vector('proxy-delegation-bls')
  const message = proxyDelegationRoot(bytes(input.delegator), bytes(input.proxy))
  const root = signingRoot(message, signingDomain(chainSchema.parse(expected.network), 'commit-boost'))
  expect([hex(message), hex(root)]).toEqual([expected.message_root, expected.signing_root])
  expect(signRoot('bls', bytes(input.delegator_secret), root)).toBe(expected.signature)
})

test('an imported ECDSA proxy gives the known signature', async () => {
  const { input, expected } = vector('ecdsa-hoodi')
  const { secret, pubkey: delegator } = known.input
  const proxy = expected.address.toLowerCase()
  const delegation = signingRoot(proxyDelegationRoot(bytes(delegator), bytes(proxy)), bytes(expected.domain))
  const signed = { message: { delegator, proxy }, signature: signRoot('bls', bytes(secret), delegation) }
  const folder = folderWith({
    'keys.json': JSON.stringify([secret]),
    [`proxies/${MODULE}/ecdsa/${proxy}`]: JSON.stringify({ secret: input.secret, delegation: signed }),
  })
  const keystores = await readKeys({
    keys: { keyPath: join(folder, 'keys.json') },
    proxies: { proxyDir: join(folder, 'proxies') },
  })
  const { api } = await signerWith(keystores, input)
  const reply = await api('/signer/v1/request_signature/proxy-ecdsa', { proxy: expected.address, ...request(input) })
  expect(reply.json().signature).toBe(expected.derived_signature)
})

test.each(['bls-consensus-hoodi', 'ecdsa-hoodi'])('%s has its known roots', (name) => {
  const { input, expected } = vector(name)
  const numbers = { nonce: BigInt(input.nonce), chainId: BigInt(input.chain_id) }
  const info = commitmentRoot({ objectRoot: bytes(input.object_root), signingId: bytes(input.signing_id), ...numbers })
  expect([hex(info), hex(signingRoot(info, bytes(expected.domain)))]).toEqual([
    expected.info_root,
    expected.signing_root,
  ])
})

test('the older route signs the known root that has no signing ID', async () => {
  const { input, expected } = vector('root-without-signing-id-holesky')
  const { pubkey } = known.input
  const { api } = await signerWith(await layout('teku'), { ...known.input, chain: input.chain })
  const reply = await api('/signer/v1/request_signature', { type: 'consensus', pubkey, object_root: input.object_root })
  expect(verify(bytes(expected.signing_root), PublicKey.fromHex(pubkey), Signature.fromHex(reply.json()))).toBe(true)
})

test.each(Object.entries(vector('domains').expected))('the domains on %s are the published ones', (name, domains) => {
  const chain = chainSchema.parse(name)
  expect({
    builder: hex(signingDomain(chain, 'builder')),
    commit_boost: hex(signingDomain(chain, 'commit-boost')),
  }).toEqual(domains)
})
