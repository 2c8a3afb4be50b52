// Which assertions a State Oracle contract has made active, and their code.

import type { ExecutionClient } from 'redoubt/ethereum'
import { type HttpClient, keccak, looseHexSchema, recoverAddress } from 'redoubt/ethereum'
import { CodedError, fromHex, type Hex, reasonOf, toHex } from 'redoubt/module'
import { decodeAbiParameters, parseAbiParameters } from 'viem'
import * as z from 'zod'
import { rawHex } from '../node-replies.js'
import { assertionId } from './assertion-set.js'
import { type ChainLog, FollowedLogs } from './followed-logs.js'
import type { BlockRef, Headers } from './headers.js'
import type { OracleSettings } from './settings.js'

const DA_TIMEOUT_MS = 5000

const topicOf = (signature: string): Hex => toHex(keccak(Buffer.from(signature)))
const TOPICS = {
  added: topicOf('AssertionAdded(address,bytes32,uint256,address,bytes,bytes)'),
  addedInRelease02: topicOf('AssertionAdded(address,bytes32,uint256)'),
  removed: topicOf('AssertionRemoved(address,bytes32,uint256)'),
}
const ADDED = parseAbiParameters('uint256, bytes, bytes')

/** The DA server writes hex with or without its 0x. */
const bytes = looseHexSchema().transform(fromHex)
const storedSchema = z.object({ bytecode: bytes, encoded_constructor_args: bytes.nullish(), prover_signature: bytes })

/** It is active from `from`, and before `until`. The `proof` may be its code. */
export type Registration = {
  readonly adopter: Hex
  readonly id: Hex
  from: bigint
  until?: bigint
  proof?: Hex | undefined
}

/** Release 0.2 indexes nothing, and later ones the adopter and the ID. */
function readEvent({ topics: [topic, ...indexed], data }: ChainLog): {
  adopter: Hex
  id: Hex
  block: bigint
  proof: Hex | undefined
} {
  const inData = [0, 32, 64].map((at) => toHex(data.subarray(at, at + 32)))
  const [adopter = '0x', id = '0x', block = '0x'] = [...indexed.slice(0, 2), ...inData]
  const proof = topic === TOPICS.added ? decodeAbiParameters(ADDED, data)[2] : undefined
  return { adopter: `0x${adopter.slice(-40)}`, id, block: BigInt(block), proof }
}

export class StateOracle {
  readonly #settings: OracleSettings
  readonly #node: ExecutionClient
  readonly #client: HttpClient
  readonly #logs: FollowedLogs
  readonly #events = new WeakMap<ChainLog, ReturnType<typeof readEvent>>()
  #isDeployed = false

  constructor(settings: OracleSettings, node: ExecutionClient, headers: Headers, client: HttpClient) {
    this.#settings = settings
    this.#node = node
    this.#client = client
    this.#logs = new FollowedLogs(node, headers, { address: settings.address, topics: [Object.values(TOPICS)] })
  }

  /** Those that are active in the block after `head`, or will be later. */
  async after(head: BlockRef): Promise<Registration[]> {
    const { address, from_block } = this.#settings
    // A mistyped address would otherwise mean no rules at all.
    this.#isDeployed ||= (await this.#node.read(rawHex, 'eth_getCode', address, { blockHash: head.hash })) !== '0x'
    if (!this.#isDeployed) throw new Error(`there is no contract at the State Oracle's address, ${address}`)
    const all = new Map<string, Registration>()
    for (const log of await this.#logs.upTo(head, async () => BigInt(from_block))) {
      const event = this.#events.get(log) ?? readEvent(log)
      this.#events.set(log, event)
      const { adopter, id, block, proof } = event
      const known = all.get(adopter + id)
      if (log.topics[0] !== TOPICS.removed) all.set(adopter + id, { adopter, id, from: block, proof })
      else if (known) known.until = block
    }
    return [...all.values()].filter(({ until }) => until === undefined || head.number + 1n < until)
  }

  /** The creation code that hashes to the ID. */
  async creationCode({ id, proof = '0x' }: Registration): Promise<Uint8Array> {
    if (assertionId(fromHex(proof)) === id) return fromHex(proof)
    const { da_url, da_prover } = this.#settings
    const lacking = (cause: string): CodedError =>
      new CodedError('ASSERTION_UNAVAILABLE', `the code of the assertion ${id} ${cause}`)
    if (!da_url) throw lacking('is not in its event, and there is no da_url')
    const server = this.#client.jsonRpc(da_url, { name: 'It', timeoutMs: DA_TIMEOUT_MS })
    const answer = await server.call('da_get_assertion', id).catch((error: unknown) => {
      throw lacking(`did not come from the DA server: ${reasonOf(error)}`)
    })
    const { data: stored } = storedSchema.safeParse(answer)
    if (!stored) throw lacking("is not in the DA server's answer")
    const { bytecode, encoded_constructor_args: args, prover_signature: signature } = stored
    const code = [Buffer.concat([bytecode, args ?? Buffer.of()]), bytecode].find((each) => assertionId(each) === id)
    if (!code) throw lacking('from the DA server does not hash to that ID')
    const signer = recoverAddress(fromHex(id), {
      signature: signature.subarray(0, 64),
      parity: (signature[64] ?? 0) % 27,
    })
    if (signature.length !== 65 || signer !== da_prover) throw lacking(`is not signed by the prover ${da_prover}`)
    return code
  }
}
