import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Signature, verify } from '@chainsafe/blst'
import { buildModule, packKeystores } from 'redoubt'
import { sha256, toBytes } from 'viem'
import { expect, test } from 'vitest'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { makeKeystore } from '../../../support/keystores.js'
import { commitmentRoot, SIGNER_CHAIN } from '../../../support/signer-api.js'

const SIGNING_ID = `0x${'6a'.repeat(32)}`
const objectRoot = `0x${'01'.repeat(32)}`
const calls = ['signer.sign', 'signer.pubkeys']
const manifest = manifestOf({
  signer: {
    use: 'signer',
    config: {
      chain: SIGNER_CHAIN,
      callers: { named: { signing_id: SIGNING_ID } },
    },
  },
  named: puppet({ calls }),
  unnamed: puppet({ calls }),
})

const load = (enclave, keys) => enclave.provision({ 'signer.keystores': packKeystores(keys) })
const sign = (enclave, request, module = 'named') =>
  enclave.inModule(module, ({ bus }, sent) => bus.call('signer.sign', sent), request)
const pubkeysOf = async (enclave) => (await enclave.inModule('named', ({ bus }) => bus.call('signer.pubkeys'))).pubkeys

test("each module's signatures carry the signing ID that the manifest gives it, and it cannot name another", async () => {
  const enclave = await boot(manifest)
  const key = await makeKeystore()
  await load(enclave, [key])
  const nonce = 2n ** 64n - 1n
  const derived = sha256(toBytes('redoubt/signing-id/1/unnamed'))
  for (const [module, signingId] of [
    ['named', SIGNING_ID],
    ['unnamed', derived],
  ]) {
    const reply = await sign(enclave, { pubkey: key.publicKey.toBytes(), objectRoot, nonce }, module)
    expect(reply).toMatchObject({ pubkey: key.pubkey, signingId, nonce, chainId: 1337n })
    expect(
      verify(commitmentRoot(objectRoot, signingId, nonce), key.publicKey, Signature.fromHex(reply.signature)),
    ).toBe(true)
  }
  const forged = await failureOf(
    sign(enclave, { pubkey: key.pubkey, objectRoot, nonce, signingId: SIGNING_ID }, 'unnamed'),
  )
  expect(forged).toMatchObject({ code: 'REQUEST_INVALID', message: expect.stringContaining('signingId') })
  expect((await enclave.fetch('/metrics')).text).toContain(
    'signer_signatures_total{caller="unnamed",module="signer"} 1',
  )
})

test('a bad request, or a key that it lacks, is refused by name', async () => {
  const enclave = await boot(manifest)
  const request = { pubkey: (await makeKeystore()).pubkey, objectRoot, nonce: 1 }
  expect(await failureOf(sign(enclave, request))).toMatchObject({
    code: 'KEY_UNKNOWN',
    message: expect.stringContaining('No keystore'),
  })
  for (const change of [
    { nonce: 2n ** 64n },
    { nonce: -1 },
    { nonce: 2 ** 53 },
    { objectRoot: '0x01' },
    { pubkey: undefined },
  ]) {
    const error = await failureOf(sign(enclave, { ...request, ...change }))
    expect([error.code, error.message.split(':')[0]]).toEqual([
      'REQUEST_INVALID',
      `sign's request.${Object.keys(change)[0]}`,
    ])
  }
})

test('a bad keystore is reported to the operator, and the keys already loaded stay, also across a restart', async () => {
  const enclave = await boot(manifest)
  const [kept, scrypt, other] = await Promise.all([
    makeKeystore(),
    makeKeystore('𝔭å𝔰𝔰🔑', undefined, 'scrypt'),
    makeKeystore(),
  ])
  expect((await load(enclave, [kept, scrypt])).results[0].note).toBe('2 keys loaded')
  const { crypto } = scrypt.keystore
  const costly = {
    ...scrypt.keystore,
    crypto: { ...crypto, kdf: { ...crypto.kdf, params: { ...crypto.kdf.params, n: 2 ** 30 } } },
  }
  for (const [bad, message] of [
    [{ ...other, password: 'wrong-password' }, 'Keystore 2 does not open with the password'],
    [{ ...other, keystore: { ...other.keystore, version: 3 } }, 'version: must be 4'],
    [{ ...other, keystore: { ...other.keystore, pubkey: kept.keystore.pubkey } }, 'holds another key'],
    [{ ...scrypt, keystore: costly }, 'more than the limit of 268435456 bytes'],
  ]) {
    expect(await load(enclave, [other, bad])).toMatchObject({
      ok: false,
      results: [{ error: { code: 'SECRET_REJECTED', message: expect.stringContaining(message) } }],
    })
  }
  process.kill(enclave.starts('signer')[0].pid, 'SIGKILL')
  await eventually(() => expect(enclave.starts('signer')).toHaveLength(2))
  expect(await pubkeysOf(enclave)).toEqual([kept.pubkey, scrypt.pubkey].sort())
  expect((await load(enclave, [other])).results[0].note).toBe('1 key loaded, 2 removed')
  expect(JSON.stringify(enclave.logs)).not.toContain('wrong-password')
})

test('on the platform none, the enclave is ready only once the keys are loaded', async () => {
  const key = await makeKeystore()
  const withKeys = (keys) => ({
    platform: 'none',
    state: folderWith(),
    secrets: folderWith({ 'signer.keystores': packKeystores(keys) }),
  })
  expect(await pubkeysOf(await boot(manifest, withKeys([key])))).toEqual([key.pubkey])
  expect((await failureOf(boot(manifest, withKeys([{ ...key, password: 'x' }])))).message).toMatch(
    /signer failed to start: Keystore 1/,
  )
})

test('a provisioned setting with which the module cannot start is refused, and the former one stays', async () => {
  const enclave = await boot(manifestOf({ signer: { use: 'signer', config: { chain: { parameter: 'chain' } } } }))
  const send = async (chain) => (await enclave.provision({ 'signer.chain': chain })).results[0]
  expect((await send('hoody')).error.message).toContain('config.chain: must be one of')
  expect(await send('hoodi')).toMatchObject({ note: 'the module has started with it' })
  expect((await send('hoody')).error.code).toBe('SECRET_REJECTED')
  await eventually(() => expect(enclave.health().ok).toBe(true))
})

test("a third party's module serves the signer's keys with the SDK's server, and bundles no schema library", async () => {
  const folder = folderWith({
    'module.ts': `import { defineModule, httpServer, jsonReply } from 'redoubt/module'
      import { signerClient } from 'redoubt/signer'
      export default defineModule({
        name: 'keys',
        start({ bus, network }) {
          const routes = {
            'GET /pubkeys': async () => jsonReply(await signerClient(bus).pubkeys()),
            'GET /ungranted': async () => jsonReply(await signerClient(bus).keys()),
          }
          network.listen('api', httpServer({ routes }))
        },
      })`,
  })
  const { path } = await buildModule(folder, { out: join(folder, 'built') })
  expect(readFileSync(join(path, 'module.mjs'), 'utf8').includes('ZodError')).toBe(false)
  const { endpoints } = await boot(
    manifestOf({
      signer: { use: 'signer', config: { chain: SIGNER_CHAIN, generate_keys: 1 } },
      keys: { source: path, calls: ['signer.pubkeys'], listen: { api: { address: '127.0.0.1:0' } } },
    }),
  )
  const get = async (route) => (await fetch(endpoints['keys.api'] + route)).json()
  expect(await get('/pubkeys')).toEqual({ pubkeys: [expect.stringMatching(/^0x\w{96}$/)] })
  expect(await get('/ungranted')).toEqual({ code: 500, message: 'Internal error. See the log.' })
})
