// What the proofs of 256 constraints add to getHeader, against ten BLS verifications.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { verify } from '@chainsafe/blst'
import { ssz } from '@lodestar/types'
import { startEnclave } from 'redoubt'
import { toHex } from 'viem'
import { demandOf, proveConstraints } from '../../ethereum/fabric/proofs.js'
import { CHAIN, makeBid, makeBlock, newKey, PARENT_HASH, SLOTS } from '../support/builder-messages.js'
import { constraints, delegation, inclusion, pubkeyOf } from '../support/fabric.js'
import { median, type Row } from './measure.js'

const CONSTRAINTS = 256
const SLOT_COUNT = 40
const WARM_SLOTS = 10
const REPEATS = 5

const relayKey = newKey()
const proposer = newKey()
const gateway = newKey()

/** By route. Every other transaction is a constraint, which makes the multiproof longest. */
function answersFor(slot: number): Record<string, Buffer> {
  const transactions = Array.from({ length: 2 * CONSTRAINTS }, () => Buffer.concat([Buffer.of(2), randomBytes(180)]))
  const list = transactions.filter((_, at) => at % 2).map((raw) => inclusion(slot, toHex(raw)))
  const { types, payloads } = proveConstraints(transactions, [list.map(demandOf)])
  const data = ssz.fulu.SignedBuilderBid.toJson(makeBid(makeBlock(slot, { transactions }), relayKey, 1n))
  const answers = {
    header: { version: 'fulu', data },
    header_with_proofs: { version: 'fulu', data: { ...data, proofs: { constraintTypes: types, payloads } } },
    delegations: [delegation(proposer, gateway, slot)],
    constraints: [constraints(proposer, gateway, slot, list)],
  }
  return Object.fromEntries(Object.entries(answers).map(([route, json]) => [route, Buffer.from(JSON.stringify(json))]))
}

function tenVerifications(): number {
  const root = randomBytes(32)
  const pubkey = relayKey.toPublicKey()
  const signature = relayKey.sign(root)
  const began = performance.now()
  for (let count = 0; count < 10; count++) if (!verify(root, pubkey, signature)) throw new Error('It did not verify.')
  return performance.now() - began
}

export async function benchProofs(): Promise<Row[]> {
  const answers = Array.from({ length: SLOT_COUNT }, (_, at) => answersFor(SLOTS.fulu + at))
  const relay = createServer({ keepAliveTimeout: 120_000 }, ({ url }, response) => {
    const [, route, slot] = /(\w+)\/(\d+)(\/|$)/.exec(url) ?? []
    response.writeHead(200, { 'content-type': 'application/json' }).end(answers[slot - SLOTS.fulu]?.[route])
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  const relays = [{ url: `http://${pubkeyOf(relayKey)}@127.0.0.1:${relay.address().port}` }]
  const config = { chain: CHAIN, listen: '127.0.0.1:0', relays }
  const modules = { plain: { use: 'pbs', config }, proven: { use: 'pbs', config: { ...config, constraints: {} } } }
  const manifest = { name: 'bench', control: { listen: '127.0.0.1:0' }, modules }
  const enclave = await startEnclave(manifest, { platform: 'sim-tdx', logLevel: 'error' })
  const time = async (module, slot) => {
    const began = performance.now()
    const path = `/eth/v1/builder/header/${slot}/${PARENT_HASH}/${pubkeyOf(proposer)}`
    const response = await fetch(enclave.endpoints[`${module}.api`] + path)
    await response.arrayBuffer()
    if (response.status !== 200) throw new Error(`${module} answered ${response.status}.`)
    return performance.now() - began
  }
  try {
    const cold = []
    const warm = []
    const bls = []
    for (let at = 0; at < SLOT_COUNT; at++) {
      for (let repeat = 0; repeat <= REPEATS; repeat++) {
        const added = (await time('proven', SLOTS.fulu + at)) - (await time('plain', SLOTS.fulu + at))
        if (at >= WARM_SLOTS) (repeat === 0 ? cold : warm).push(added)
      }
      bls.push(tenVerifications())
    }
    const row = (name: string, added: number[], target: string): Row => ({
      name,
      target,
      ratio: median(added) / median(bls),
      ours: `${median(added).toFixed(2)} ms`,
      baseline: `${median(bls).toFixed(2)} ms, 10 BLS verifications`,
    })
    return [
      row(`Added to getHeader by ${CONSTRAINTS} proofs`, warm, '< 1× the time'),
      row('The same, if the delegation and constraints must be fetched and verified too', cold, 'none'),
    ]
  } finally {
    relay.close().closeAllConnections()
    await enclave.close()
  }
}
