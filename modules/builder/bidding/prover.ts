// The flashtestation module, which signs the proof that a block was built here.

import { flashtestationContract, type ProofRequest, type ProverStatus } from 'redoubt/flashtestation'
import { type Bus, type ClientOf, CodedError, clientOf, type Hex, type Log, messageOf, reasonOf } from 'redoubt/module'
import { redactOrders } from './order-privacy.js'

export class Prover {
  readonly #client: ClientOf<typeof flashtestationContract>
  readonly #log: Log
  readonly #allowsUnproven: boolean

  constructor(bus: Bus, module: string, log: Log, allowsUnproven: boolean) {
    this.#client = clientOf(flashtestationContract, bus, module)
    this.#log = log
    this.#allowsUnproven = allowsUnproven
  }

  /** Undefined if no proof can be made, and the settings allow blocks without one. */
  async statusForSlot(): Promise<ProverStatus | undefined> {
    let problem: string | undefined
    try {
      const status = await this.#client.status()
      if (status.problem === undefined) return status
      problem = status.problem
    } catch (error) {
      problem = messageOf(error)
    }
    if (!this.#allowsUnproven) throw new CodedError('PROOF_REFUSED', `No proof can be made: ${problem}.`)
    this.#log.warn(`This slot's blocks have no proof: ${problem}`)
    return undefined
  }

  /** Gives call data for the policy. */
  prove(request: ProofRequest): Promise<Hex> {
    return this.#client.prove(request).catch((error: unknown) => {
      throw new CodedError('PROOF_REFUSED', `No proof can be made: ${redactOrders(reasonOf(error))}`)
    })
  }
}
