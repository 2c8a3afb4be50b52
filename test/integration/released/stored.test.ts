// What each release wrote still opens, whole.
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { inspectManifest, verifyKeyEvidence } from 'redoubt'
import { verifyEvidence, verifyModuleKey, verifyStatement } from 'redoubt/attestation'
import { verifyCommitment } from 'redoubt/commitments'
import { buildImage } from 'redoubt/image'
import * as signer from 'redoubt/signer'
import { toHex } from 'viem'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { eventually, failureOf, manifestOf } from '../../support/enclaves.js'
import { folderWith, makeFolder, removeFolder } from '../../support/folders.js'
import { notesEntry, openKeepingEnclave, plain } from './keeping-enclave.js'
import { RELEASES } from './releases.js'
import { openStandIn } from './stand-in.js'

describe.each(RELEASES)('the state folder of release $version', ({ path, text, json }) => {
  const facts = json('facts.json')
  const state = makeFolder()
  let standIn = null
  let enclave = null

  beforeAll(async () => {
    cpSync(path('state'), state, { recursive: true })
    // The chain is moved on by the time that has passed, so that the stored slots are still to come.
    const passed = Math.floor((Date.now() - facts.writtenAt) / 1000)
    const chain = { ...facts.chain, genesis_time_secs: facts.chain.genesis_time_secs + passed }
    const head = { ...facts.head, timestamp: toHex(Number(facts.head.timestamp) + passed) }
    standIn = await openStandIn()
    standIn.takesRows = true
    standIn.results = { eth_chainId: toHex(chain.chain_id), eth_getBlockByNumber: head }
    const urls = { rpc: `${standIn.url}/node`, beacon: standIn.url, relay: standIn.url }
    const keystores = text('keystores.json')
    enclave = await openKeepingEnclave({ state, keystores, chain, urls, standIn, built: path('built') })
  })

  afterAll(async () => {
    await enclave?.close()
    standIn?.close()
    removeFolder(state)
  })

  test('gives the signer its generated key, its proxies and its record, beside the packed keystore', async () => {
    expect(await enclave.signer('keys')).toMatchObject(facts.keys)
    expect(plain(await enclave.signer('record'))).toMatchObject(facts.record)
  })

  test('keeps the signer from using a nonce again, and from delegating a slot twice', async () => {
    const { proxy, objectRoot, nonce } = facts.proxySignatures.at(-1)
    const replayed = enclave.signer('signProxy', { proxy, objectRoot, nonce: BigInt(nonce) })
    expect((await failureOf(replayed)).code).toMatch(/NONCE/)
    const { message, signature } = facts.delegation
    const other = { ...message, committer: `0x${'99'.repeat(20)}` }
    expect((await failureOf(enclave.signer('signDelegation', other))).code).toBe('DELEGATION_CONFLICT')
    expect((await enclave.signer('signDelegation', message)).signature).toBe(signature)
  })

  test("keeps a revoked client out, and a client's secret as the admin set it", async () => {
    const statusAs = async (...client) => (await enclave.asClient(...client)('/signer/v1/get_pubkeys')).status
    expect(await statusAs('renewed', 'the-secret-from-the-admin')).toBe(200)
    expect(await statusAs('renewed')).toBe(401)
    expect(await statusAs('revoked')).toBe(401)
  })

  test('gives the gateway its keys and its promise, and the delegator its delegations', async () => {
    const { chain: _, ...receipt } = facts.receipt
    expect(enclave.gateway.committer).toBe(receipt.committer)
    expect(await enclave.gateway.result(receipt.requestHash)).toMatchObject(receipt)
    expect(await enclave.get('delegator.api', '/delegations')).toMatchObject(facts.delegations)
  })

  test('gives the builder its bundle, PBS its slots, and the archive its spooled row', async () => {
    const { bundleHash } = facts
    await eventually(async () =>
      expect(await enclave.asSearcher('redoubt_bundleStatus', { bundleHash })).toMatchObject({ status: 'pending' }),
    )
    expect(await enclave.get('pbs.api', '/redoubt/v1/slots')).toMatchObject(facts.slots)
    await eventually(() => expect(standIn.rows).toMatchObject([{ slot: 100, value: '12345' }]))
  })

  test('gives the built module its entries, and that module finds every capability that it uses', async () => {
    expect(await enclave.get('notes.api', '/entries')).toEqual(facts.entries)
    expect(await enclave.get('notes.api', '/capabilities')).toEqual({
      greeting: 'hello',
      secret: 'a secret word',
      hasClock: true,
      signerKeys: 2,
    })
    const proof = await enclave.get('notes.api', '/statement')
    expect(String((await verifyStatement(proof, { ...enclave.checks, module: 'notes' })).data)).toBe('a statement')
    expect(await enclave.metrics()).toContain('notes_requests_total{module="notes"} 3')
  })
})

describe.each(RELEASES)('from release $version', ({ path, text, json }) => {
  const facts = json('facts.json')
  const tdx = json('sim-tdx.json')
  const nitro = json('sim-nitro.json')
  const checksOf = ({ checks, at }) => ({ ...checks, at: new Date(at), offline: true })

  test('a built module has the same hash', async () => {
    const { modules } = await inspectManifest(manifestOf({ notes: notesEntry(path('built')) }))
    expect(modules).toMatchObject([{ name: 'notes', hash: facts.hash }])
  })

  test.each([
    ['sim-tdx', tdx],
    ['sim-nitro', nitro],
  ])('saved evidence of %s verifies, and says all that it said', async (_, saved) => {
    const verified = await verifyEvidence(saved.document, { ...checksOf(saved), nonce: saved.nonce })
    expect(plain(verified)).toMatchObject(saved.verified)
  })

  test('a policy accepts the enclave that it was written for, and no other', async () => {
    const judge = (saved) =>
      verifyEvidence(saved.document, {
        ...checksOf(saved),
        workloadId: undefined,
        nonce: saved.nonce,
        policy: text('policy.json'),
      })
    expect(await judge(tdx)).toMatchObject({ workloadId: tdx.checks.workloadId, modulesProven: true })
    expect((await failureOf(judge(nitro))).name).toBe('PolicyError')
  })

  test("a module's proofs and a signer's key evidence verify", async () => {
    const options = { ...checksOf(nitro), module: 'notes' }
    expect(String((await verifyStatement(nitro.statement, options)).data)).toBe('a statement')
    expect(await verifyModuleKey(nitro.key, options)).toMatchObject({
      algorithm: 'ed25519',
      publicKey: Buffer.alloc(32, 1),
    })
    const key = facts.generated
    for (const verify of [verifyKeyEvidence, signer.verifyKeyEvidence]) {
      const proven = await verify(tdx.keyEvidence, { ...checksOf(tdx), key, document: tdx.document })
      expect(proven).toMatchObject({ key, storeKey: 'operator' })
    }
  })

  test("a gateway's receipt verifies", () => {
    const { chain, commitment, delegation, ...stated } = facts.receipt
    expect(verifyCommitment(commitment, { chain, delegation, proposer: stated.proposer })).toMatchObject(stated)
  })

  test('cached collateral serves a bare quote', async () => {
    const verify = (cache) => verifyEvidence(tdx.document.evidence, { ...checksOf(tdx), cache })
    expect(await verify(path('collateral'))).toMatchObject({ workloadId: tdx.checks.workloadId })
    expect((await failureOf(verify(folderWith()))).code).toBe('COLLATERAL_MISSING')
  })
})

test('an image lock of format 1 is read, so that a build goes on to look for its inputs', async () => {
  const lock = RELEASES.find(({ version }) => version === '0.1.0').text('redoubt.lock')
  const folder = folderWith({ 'released.lock': lock, 'unknown.lock': lock.replace('"format": 1', '"format": 0') })
  const manifest = manifestOf({}, { control: { listen: '0.0.0.0:7936' } })
  const options = { target: 'tdx', out: join(folder, 'image'), cache: folder, offline: true }
  const codeWith = async (name) =>
    (await failureOf(buildImage(manifest, { ...options, lock: join(folder, name) }))).code
  expect(await codeWith('released.lock')).toBe('INPUT_UNAVAILABLE')
  expect(await codeWith('unknown.lock')).toBe('LOCK_INVALID')
})
