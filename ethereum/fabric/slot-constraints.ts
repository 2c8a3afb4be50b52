import type { Hex } from 'redoubt/module'
import { messageOf } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import type { Chain } from '../forks/chains.js'
import { readInclusion } from './inclusion.js'
import { FABRIC_LIMITS } from './limits.js'
import { type Constraints, type Delegation, readAs, type Signed, signedConstraintsSchema } from './messages.js'
import { type ConstraintDemands, type Demand, demandOf } from './proofs.js'
import { fabricRoots, isSealedBy } from './roots.js'

/** One slot's delegation and constraints, as far as their signatures hold. No relay is trusted for either. */
export class SlotConstraints {
  readonly delegation: Delegation
  /** In the order in which they came. */
  readonly messages: Signed<Constraints>[] = []
  /** Set if the delegate has signed what no block can be shown to keep. */
  problem: string | undefined
  readonly #chain: Chain
  readonly #demands: Demand[][] = []
  readonly #roots = new Set<Hex>()

  constructor(chain: Chain, delegation: Delegation) {
    this.#chain = chain
    this.delegation = delegation
  }

  /** What the messages ask of a block, for `proveConstraints` and `constraintProofProblem`. */
  get demands(): ConstraintDemands {
    return this.#demands
  }

  /**
   * Takes a message as JSON, and gives whether it is new. Throws if it is not the delegate's. With `isStrict` it also
   * throws for one that cannot be kept, in place of noting that.
   */
  add(json: unknown, isStrict = false): boolean {
    // A known signature stands for a known message, which spares reading it at each poll.
    if (this.messages.some(({ signature }) => signature === fieldOf(json, 'signature'))) return false
    const signed = readAs(signedConstraintsSchema, json)
    const { message } = signed
    const { slot, proposer, delegate } = this.delegation
    if (message.slot !== slot || message.proposer !== proposer)
      throw new Error(`they are not for slot ${slot} and its proposer`)
    if (message.delegate !== delegate)
      throw new Error(`they are from ${message.delegate}, who is not the delegate of slot ${slot}`)
    const root = fabricRoots.constraints(message)
    if (!isSealedBy(delegate, this.#chain, root, signed)) throw new Error("their signature is not the delegate's")
    if (this.#roots.has(root)) return false
    try {
      this.#demands.push(this.#demandsOf(message))
    } catch (error) {
      if (isStrict) throw error
      this.problem ??= messageOf(error)
    }
    this.#roots.add(root)
    if (this.messages.length < FABRIC_LIMITS.messagesOfSlot) this.messages.push(signed)
    return true
  }

  #demandsOf({ constraints, slot }: Constraints): Demand[] {
    const { constraints: most, messagesOfSlot } = FABRIC_LIMITS
    if (this.#demands.flat().length + constraints.length > most || this.messages.length >= messagesOfSlot) {
      throw new Error(`the slot would pass the limit of ${most} constraints or ${messagesOfSlot} messages`)
    }
    if (constraints.some((constraint) => readInclusion(constraint).slot !== slot))
      throw new Error("a constraint's payload names another slot")
    return constraints.map(demandOf)
  }
}
