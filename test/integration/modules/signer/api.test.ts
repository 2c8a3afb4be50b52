import { once } from 'node:events'
import { get } from 'node:https'
import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { packKeystores } from 'redoubt'
import { recoverAddress, toHex } from 'viem'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { selfSigned } from '../../../support/certificates.js'
import { boot, eventually, manifestOf, open } from '../../../support/enclaves.js'
import { makeKeystore } from '../../../support/keystores.js'
import {
  commitmentRoot,
  delegationRoot,
  legacyRoot,
  SIGNER_CHAIN,
  signerApi,
  token,
} from '../../../support/signer-api.js'

const DA = `0x${'6a'.repeat(32)}`
const OTHER = `0x${'61'.repeat(32)}`
const object_root = `0x${'01'.repeat(32)}`
const KEYS = '/signer/v1/get_pubkeys'
const SIGN = '/signer/v1/request_signature'
const key = await makeKeystore()
const { pubkey } = key
const isSigned = (root, signer, signature) => verify(root, PublicKey.fromHex(signer), Signature.fromHex(signature))

async function start(settings = {}, values = {}, launch = boot) {
  const clients = { da: { signing_id: DA }, other: { signing_id: OTHER } }
  const config = {
    chain: SIGNER_CHAIN,
    listen: '127.0.0.1:0',
    admin: true,
    jwt_auth_fail_limit: 99,
    clients,
    ...settings,
  }
  const enclave = await launch(manifestOf({ signer: { use: 'signer', config } }))
  const secrets = { 'signer.jwts': 'da=first,other=second=', 'signer.admin-jwt': 'third', ...values }
  expect((await enclave.provision({ 'signer.keystores': packKeystores([key]), ...secrets })).ok).toBe(true)
  const url = enclave.endpoints['signer.api']
  const restart = async () => {
    const starts = enclave.starts('signer')
    process.kill(starts.at(-1).pid, 'SIGKILL')
    await eventually(() => expect(enclave.starts('signer')).toHaveLength(starts.length + 1))
    await eventually(async () => expect((await fetch(`${url}/status`)).status).toBe(200))
  }
  const da = signerApi(url, { module: 'da' }, 'first')
  const other = signerApi(url, { module: 'other' }, 'second=')
  return { enclave, url, restart, da, other, admin: signerApi(url, { admin: true }, 'third') }
}

/** For the tests that change nothing which another reads. */
const usual = {}
beforeAll(async () => void Object.assign(usual, await start({}, {}, open)))
afterAll(() => usual.enclave?.close())

test("a validator key signs under the client's signing ID, and a nonce of 64 bits comes back exactly", async () => {
  const { da, enclave } = usual
  for (const nonce of [0n, 2n ** 53n + 1n, 2n ** 64n - 1n]) {
    const reply = await da(`${SIGN}/bls`, { pubkey, object_root, nonce })
    expect(reply.text).toContain(`"nonce":${nonce},`)
    expect(reply.json()).toMatchObject({ pubkey, object_root, module_signing_id: DA, chain_id: '0x539' })
    expect(isSigned(commitmentRoot(object_root, DA, nonce), pubkey, reply.json().signature)).toBe(true)
  }
  for (const [change, status] of [
    [{ nonce: 2n ** 64n }, 422],
    [{ nonce: 1.5 }, 422],
    [{ nonce: -1 }, 422],
    [{ object_root: '0x01' }, 422],
    [{ pubkey: (await makeKeystore()).pubkey }, 404],
    [{ padding: ' '.repeat(2 ** 20) }, 400],
  ]) {
    expect([
      Object.keys(change),
      (await da(`${SIGN}/bls`, { pubkey, object_root, nonce: 1, ...change })).status,
    ]).toEqual([Object.keys(change), status])
  }
  expect((await enclave.fetch('/metrics')).text).toContain(
    'cb_signer_signer_status_code_total{http_status_code="200",endpoint="request_signature_bls",module="signer"} 3',
  )
})

test('proxy keys of both schemes are delegated to, sign, outlast a crash and serve only their own module', async () => {
  const { da, other, restart } = await start()
  const proxies = {}
  for (const scheme of ['bls', 'ecdsa']) {
    const { message, signature } = (await da('/signer/v1/generate_proxy_key', { pubkey, scheme })).json()
    expect(isSigned(delegationRoot(message), pubkey, signature)).toBe(true)
    proxies[scheme] = message.proxy
  }
  await restart()
  expect((await da(KEYS)).json()).toEqual({
    keys: [{ consensus: pubkey, proxy_bls: [proxies.bls], proxy_ecdsa: [proxies.ecdsa] }],
  })
  expect((await other(KEYS)).json()).toEqual({ keys: [{ consensus: pubkey, proxy_bls: [], proxy_ecdsa: [] }] })
  const ask = (client, scheme) => client(`${SIGN}/proxy-${scheme}`, { proxy: proxies[scheme], object_root, nonce: 7 })
  const root = commitmentRoot(object_root, DA, 7n)
  expect(isSigned(root, proxies.bls, (await ask(da, 'bls')).json().signature)).toBe(true)
  const { address, signature } = (await ask(da, 'ecdsa')).json()
  expect([address, (await recoverAddress({ hash: toHex(root), signature })).toLowerCase()]).toEqual([
    proxies.ecdsa,
    proxies.ecdsa,
  ])
  expect(signature.slice(-2)).toMatch(/1b|1c/)
  expect([(await ask(other, 'bls')).status, (await ask(other, 'ecdsa')).status]).toEqual([404, 404])
})

test('a token holds for one module, route and body, until it expires', async () => {
  const { da, url } = usual
  const request = { pubkey, object_root, nonce: 1 }
  const now = Math.floor(Date.now() / 1000)
  const unsigned = token('', { module: 'da', exp: now + 300, route: KEYS }, 'none').replace(/[^.]*$/, '')
  const refused = [
    da(`${SIGN}/bls`, request, { body: JSON.stringify({ ...request, nonce: 2 }) }),
    da(`${SIGN}/bls`, request, { claims: { payload_hash: null } }),
    da(`${SIGN}/bls`, request, { claims: { route: KEYS } }),
    da(KEYS, undefined, { claims: { payload_hash: object_root } }),
    da(KEYS, undefined, { claims: { route: undefined } }),
    da(KEYS, undefined, { claims: { exp: now - 11 } }),
    da(KEYS, undefined, { claims: { module: 'other' } }),
    da(KEYS, undefined, { headers: { authorization: `Bearer ${unsigned}` } }),
    da('/revoke_jwt', { module_id: 'other' }, { claims: { admin: true } }),
    signerApi(url, { admin: true }, 'third')(KEYS),
  ]
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual(refused.map(() => 401))
  expect((await da(KEYS)).status).toBe(200)
})

test('three failed logins lock an address out, and behind a proxy only that address', async () => {
  const reverse_proxy = { type: 'rightmost', header: 'X-Forwarded-For', trusted_count: 1 }
  const { da, url } = await start({ jwt_auth_fail_limit: 3, reverse_proxy })
  const from = (client, address) => client(KEYS, undefined, { headers: { 'x-forwarded-for': `192.0.2.9, ${address}` } })
  const guess = signerApi(url, { module: 'da' }, 'guess')
  const statuses = []
  for (const client of [guess, da, guess, guess, guess, da]) statuses.push((await from(client, '192.0.2.1')).status)
  expect(statuses).toEqual([401, 200, 401, 401, 429, 429])
  expect([(await from(da, '192.0.2.2')).status, (await da(KEYS)).status]).toEqual([200, 400])
})

test("an unknown route, a wrong method and an oversized body are refused in Commit-Boost's words", async () => {
  const { da, url } = usual
  const ask = async (path, method) => {
    const response = await fetch(url + path, { method })
    return [response.status, response.headers.get('allow'), await response.text()]
  }
  expect(await ask('/status')).toEqual([200, null, ''])
  expect(await ask('/signer/v2')).toEqual([404, null, ''])
  expect(await ask(KEYS, 'POST')).toEqual([405, 'GET,HEAD', ''])
  expect(await ask('/reload')).toEqual([405, 'POST', ''])
  expect(await ask(SIGN)).toEqual([404, null, 'The older route is off, because no client has legacy_route = true.'])
  expect(await ask(KEYS)).toEqual([400, null, 'Header of type `authorization` was missing'])
  expect((await da(`${SIGN}/bls`, { padding: ' '.repeat(2 ** 20) })).text).toBe(
    'bad request: length limit exceeded: a body may have 1048576 bytes',
  )
  expect((await da('/signer/v1/key_evidence', { key: pubkey })).text).toMatch(/^bad request: 0x\w+ was imported/)
})

test('a lock-out ends after its time', async () => {
  const { da, url } = await start({ jwt_auth_fail_limit: 1, jwt_auth_fail_timeout_seconds: 1 })
  expect((await signerApi(url, { module: 'da' }, 'guess')(KEYS)).status).toBe(401)
  await eventually(async () => expect((await da(KEYS)).status).toBe(200))
})

test('a revoked module stays out across a crash, until the admin gives it a new secret', async () => {
  const { da, other, admin, url, restart } = await start()
  expect((await admin('/revoke_jwt', { module_id: 'nobody' })).status).toBe(404)
  expect((await admin('/revoke_jwt', { module_id: 'da' })).status).toBe(200)
  await restart()
  expect([(await da(KEYS)).status, (await other(KEYS)).status]).toEqual([401, 200])
  expect((await admin('/reload', { jwt_secrets: 'da=first' })).status).toBe(400)
  expect((await admin('/reload', { jwt_secrets: 'da=second=' })).status).toBe(400)
  expect((await admin('/reload', { jwt_secrets: 'da=fresh', admin_secret: 'fourth' })).status).toBe(200)
  expect((await signerApi(url, { admin: true }, 'fourth')('/reload', { jwt_secrets: 'other=fifth' })).status).toBe(200)
  await restart()
  expect((await signerApi(url, { module: 'da' }, 'fresh')(KEYS)).status).toBe(200)
  expect((await admin('/reload', {})).status).toBe(401)
})

test('the older route is off unless granted, and then only for that client and its older tokens', async () => {
  const request = { type: 'consensus', pubkey, object_root }
  expect((await usual.da(SIGN, request)).status).toBe(404)
  const { da, other } = await start({ clients: { da: { legacy_route: true }, other: { signing_id: OTHER } } })
  const older = { claims: { route: undefined, payload_hash: undefined } }
  expect(isSigned(legacyRoot(object_root), pubkey, (await da(SIGN, request, older)).json())).toBe(true)
  const { proxy } = (await da('/signer/v1/generate_proxy_key', { pubkey, scheme: 'bls' }, older)).json().message
  expect(
    isSigned(legacyRoot(object_root), proxy, (await da(SIGN, { type: 'proxy_bls', proxy, object_root }, older)).json()),
  ).toBe(true)
  const refused = [
    other(SIGN, request),
    other(SIGN, request, older),
    da(`${SIGN}/bls`, { pubkey, object_root, nonce: 1 }),
  ]
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([403, 401, 403])
})

test('a client and the admin read what was signed', async () => {
  const { da, other, admin } = await start()
  await da(`${SIGN}/bls`, { pubkey, object_root, nonce: 5 })
  const entries = [{ sequence: 0, kind: 'commitment', key: pubkey, object_root, module_signing_id: DA, nonce: 5 }]
  expect((await da('/signer/v1/record')).json()).toMatchObject({ entries, next: 1 })
  expect((await admin('/record?module=da')).json()).toMatchObject({ entries })
  expect((await other('/signer/v1/record')).json().entries).toEqual([])
})

test("with the operator's certificate the API speaks TLS", async () => {
  const { cert, key: tlsKey } = selfSigned()
  const { url } = await start({ tls: 'certificate' }, { 'signer.tls-cert': cert, 'signer.tls-key': tlsKey })
  const authorization = `Bearer ${token('first', { module: 'da', exp: 2 ** 32, route: KEYS })}`
  const [response] = await once(
    get(url.replace('http:', 'https:') + KEYS, { ca: cert, headers: { authorization }, agent: false }),
    'response',
  )
  expect(response.resume().statusCode).toBe(200)
})
