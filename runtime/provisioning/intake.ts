import { LRUCache } from 'lru-cache'
import nacl from 'tweetnacl'
import { fromHex, type Hex, sha256, toHex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import type { Logger } from '../host/telemetry/logger.js'
import type { Inputs } from './inputs.js'
import { recoverSigner } from './operator-signature.js'
import {
  authorizationSchema,
  bodySchema,
  invalidRequest,
  type Offer,
  type ProvisionResult,
  parseRequest,
  statementFor,
} from './protocol.js'

/** Recovering a signer costs milliseconds, and anyone can ask for it. */
const FAILURES_PER_SECOND = 5

export type IntakeOptions = {
  readonly workloadId: Hex
  readonly operators: readonly Hex[]
  readonly inputs: Inputs
  readonly log: Logger
}

/** The enclave's side of provisioning. */
export class Intake {
  readonly #options: IntakeOptions
  readonly #keys = nacl.box.keyPair()
  readonly #failures = new LRUCache<string, number>({ max: 4096, ttl: 1000, noUpdateTTL: true })
  #sequence = 0
  readonly #inTurn = serial()

  constructor(options: IntakeOptions) {
    this.#options = options
  }

  offer(): Offer {
    return { format: 1, enclaveKey: toHex(this.#keys.publicKey), sequence: this.#sequence }
  }

  /** Checks who sent a request, then reads its body and delivers what it holds, one request at a time. */
  async accept(header: string, peer: string, readBody: () => Promise<Buffer>): Promise<ProvisionResult[]> {
    const { operator, digest } = this.#authorize(header, peer)
    const body = await readBody()
    if (toHex(sha256(body)) !== digest) throw invalidRequest('its body is not the one that was signed')
    const { senderKey, values } = parseRequest(bodySchema, body.toString('utf8'), 'body')
    const opened = values.map(({ name, nonce, box }) => {
      this.#options.inputs.check(name, box.length - nacl.box.overheadLength)
      const value = nacl.box.open(box, fromHex(nonce), fromHex(senderKey), this.#keys.secretKey)
      if (!value) throw invalidRequest(`"${name}" is not boxed to this enclave's key`)
      return { name, value }
    })
    return this.#inTurn(() => this.#deliver(operator, opened))
  }

  #authorize(header: string, peer: string): { operator: Hex; digest: Hex } {
    const { workloadId, operators } = this.#options
    const request = parseRequest(authorizationSchema, header, 'authorization')
    const offer = this.offer()
    if (request.enclaveKey !== offer.enclaveKey || request.sequence !== offer.sequence) {
      throw new CodedError(
        'PROVISION_REPLAYED',
        'This request was used already, or was made for another enclave or boot. Provision again to make a new one.',
      )
    }
    const failures = this.#failures.get(peer) ?? 0
    if (failures >= FAILURES_PER_SECOND) {
      throw new CodedError('RATE_LIMITED', `Over the limit of ${FAILURES_PER_SECOND} refused signatures a second.`)
    }
    const operator = recoverSigner(statementFor(workloadId, offer, request.digest), fromHex(request.signature))
    if (!operator || !operators.includes(operator)) {
      this.#failures.set(peer, failures + 1)
      throw new CodedError(
        'OPERATOR_UNKNOWN',
        `The request is signed by ${operator ?? 'nobody'}; the manifest's operators are: ${operators.join(', ') || 'none'}.`,
      )
    }
    this.#sequence++
    return { operator, digest: request.digest }
  }

  async #deliver(operator: Hex, values: readonly { name: string; value: Uint8Array }[]): Promise<ProvisionResult[]> {
    const { inputs, log } = this.#options
    const results: ProvisionResult[] = []
    for (const { name, value } of values) {
      try {
        results.push({ name, note: await inputs.provide(name, value) })
        log.info({ name, operator }, 'Provisioned')
      } catch (error) {
        results.push({ name, error: { code: codeOf(error) ?? 'SECRET_REJECTED', message: messageOf(error) } })
        log.warn({ name, operator }, `Not provisioned: ${messageOf(error)}`)
      }
    }
    return results
  }
}
