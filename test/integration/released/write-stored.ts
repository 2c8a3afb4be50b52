// Has this checkout write one of each stored format into a folder, with the facts that stored.test.ts expects back.
import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildModule, packKeystores } from 'redoubt'
import { verifyEvidence } from 'redoubt/attestation'
import { startDevnet } from 'redoubt/devnet'
import { privateKeyToAccount } from 'viem/accounts'
import { expect } from 'vitest'
import { repliesOf } from '../../support/collateral-service.js'
import { manifestOf, open } from '../../support/enclaves.js'
import { makeKeystore } from '../../support/keystores.js'
import { makeFolder, removeFolder } from '../../support/scratch.js'
import { notesEntry, openKeepingEnclave, plain, until } from './keeping-enclave.js'
import { openStandIn } from './stand-in.js'

const ADDRESS = `0x${'51'.repeat(20)}`
const NONCE = `0x${'4e'.repeat(32)}`

export async function writeStored(folder) {
  const save = (name, value) => writeFileSync(join(folder, name), `${JSON.stringify(plain(value))}\n`)
  const project = makeFolder({ 'module.js': readFileSync(new URL('notes-module.js', import.meta.url)) })
  const { hash, path } = await buildModule(project)
  const built = join(folder, 'built')
  cpSync(path, built, { recursive: true })

  const devnet = await startDevnet({ manual: true, log: { write() {} } })
  const standIn = await openStandIn()
  const keystores = packKeystores([await makeKeystore('password', Buffer.from(devnet.validators[0].slice(2), 'hex'))])
  writeFileSync(join(folder, 'keystores.json'), keystores)
  const state = join(project, 'state')
  const { chain, endpoints: urls } = devnet
  const tdx = await openKeepingEnclave({ state, keystores, chain, urls, standIn, built })

  const signer = await fillSigner(tdx)
  const others = await fillOthers(tdx, devnet, standIn)
  save('facts.json', { writtenAt: Date.now(), hash, chain, ...signer, ...others })
  const saved = await evidenceOf(tdx)
  save('sim-tdx.json', { ...saved, keyEvidence: await tdx.signer('evidence', { key: signer.generated }) })
  save('policy.json', policyFor(saved.verified, hash))
  await cacheCollateral(saved, join(folder, 'collateral'))
  await tdx.close()
  cpSync(state, join(folder, 'state'), { recursive: true })

  const nitro = await open(manifestOf({ notes: notesEntry(built) }), { platform: 'sim-nitro' })
  const proof = async (kind) => (await fetch(`${nitro.endpoints['notes.api']}/${kind}`)).json()
  const proofs = { statement: await proof('statement'), key: await proof('key') }
  save('sim-nitro.json', { ...(await evidenceOf(nitro)), ...proofs })
  await Promise.all([nitro.close(), devnet.close(), standIn.close()])
  removeFolder(project)
}

async function fillSigner({ signer, asAdmin }) {
  const { keys } = await signer('keys')
  const owners = await Promise.allSettled(keys.map(({ consensus }) => signer('evidence', { key: consensus })))
  const generated = keys[owners.findIndex(({ status }) => status === 'fulfilled')].consensus
  const objectRoot = `0x${'01'.repeat(32)}`
  const proxySignatures = []
  for (const [at, scheme] of ['bls', 'ecdsa'].entries()) {
    const { message } = await signer('generateProxy', { pubkey: generated, scheme })
    proxySignatures.push(await signer('signProxy', { proxy: message.proxy, objectRoot, nonce: 10 + at }))
  }
  const delegation = await signer('signDelegation', {
    proposer: generated,
    delegate: generated,
    committer: ADDRESS,
    slot: 5,
    metadata: '0x',
  })
  expect((await asAdmin('/revoke_jwt', { module_id: 'revoked' })).status).toBe(200)
  expect((await asAdmin('/reload', { jwt_secrets: 'renewed=the-secret-from-the-admin' })).status).toBe(200)
  return { generated, keys: await signer('keys'), proxySignatures, delegation, record: await signer('record') }
}

async function fillOthers({ get, gateway, asSearcher, endpoints, metrics }, devnet, standIn) {
  const fees = { gas: 21_000n, maxFeePerGas: 10n ** 12n, maxPriorityFeePerGas: 10n ** 9n }
  const [promised, ordered] = await Promise.all(
    devnet.accounts
      .slice(0, 2)
      .map(({ address, privateKey }) =>
        privateKeyToAccount(privateKey).signTransaction({ chainId: devnet.chainId, nonce: 0, to: address, ...fees }),
      ),
  )
  await until(async () => (await gateway.slots()).length === 2)
  const [, slot] = await gateway.slots()
  const receipt = await gateway.commit({ slot, transaction: promised, slasher: ADDRESS })
  const delegations = (await get('delegator.api', '/delegations')).map(({ relays: _, ...signed }) => signed)

  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'eth_getBlockByNumber', params: ['latest', false] })
  const { result: head } = await (await fetch(devnet.endpoints.rpc, { method: 'POST', body })).json()
  const blockNumber = `0x${(Number(head.number) + 1).toString(16)}`
  const { bundleHash } = await asSearcher('eth_sendBundle', { txs: [ordered], blockNumber })

  await standIn.auction(endpoints['pbs.api'], devnet.chain, 100, 12_345n)
  await until(async () => /^archive_spool_rows\S* 1$/m.test(await metrics()))
  const slots = await get('pbs.api', '/redoubt/v1/slots')

  await get('notes.api', '/write')
  return { receipt, delegations, head, bundleHash, slots, entries: await get('notes.api', '/entries') }
}

async function evidenceOf(enclave) {
  const document = await enclave.evidence(NONCE)
  const checks = { trustRoot: String(enclave.checks.trustRoot), workloadId: enclave.workloadId }
  const verified = await verifyEvidence(document, { ...checks, nonce: NONCE, offline: true })
  return { at: Date.now(), checks, nonce: NONCE, document, verified }
}

function policyFor({ workloadId, registers }, hash) {
  const { mrtd, rtmr1, rtmr2 } = registers
  return {
    format: 1,
    measurements: [{ measurement_id: 'one', attestation_type: 'dcap-tdx', measurements: { mrtd, rtmr1, rtmr2 } }],
    workload_ids: [workloadId],
    platforms: ['tdx'],
    allow_tcb: ['SWHardeningNeeded'],
    allow_advisories: [],
    min_tcb_evaluation_number: 1,
    max_age_seconds: 60,
    attributes: { allow_debug: false, refuse_service_td: true, clear_bits: [0] },
    allow_unpinned: false,
    allow_no_sandbox: false,
    modules: {
      notes: { hash, settings: { greeting: 'hello' }, only: { calls: ['signer.pubkeys'], connect: [] } },
      absent: { optional: true },
    },
    other_modules: { never: { flashtestation: true } },
  }
}

function cacheCollateral({ document, checks }, cache) {
  const replies = repliesOf(document.collateral)
  const serve = async (url) => {
    const { body, headers } = replies[new URL(url).pathname]
    return new Response(body, { headers })
  }
  return verifyEvidence(document.evidence, { ...checks, cache, pccs: 'http://pccs.invalid', fetch: serve })
}
