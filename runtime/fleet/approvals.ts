import { fromHex, type Hex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { recoverSigner } from '../provisioning/operator-signature.js'
import { type Approval, FLEET_LIMITS, type FleetStatus, upgradeStatement } from './protocol.js'

type Terms = { readonly workloadId: Hex; readonly operators: readonly Hex[]; readonly threshold: number | false }

/** The operators' signatures for upgrades from this workload. */
export class Approvals {
  /** In the order in which they came. */
  readonly all: (Approval & { readonly operator: Hex })[] = []
  readonly #terms: Terms

  constructor(terms: Terms) {
    this.#terms = terms
  }

  get upgrades(): FleetStatus['upgrades'] {
    return [...new Set(this.all.map(({ to }) => to))].map((to) => {
      const operators = this.all.flatMap((each) => (each.to === to ? each.operator : []))
      return { to, operators, approved: operators.length >= (this.#terms.threshold || Infinity) }
    })
  }

  get approved(): Hex[] {
    return this.upgrades.flatMap(({ to, approved }) => (approved ? to : []))
  }

  /** False if its signer has approved that workload already. */
  add({ to, signature }: Approval): boolean {
    const { workloadId, operators, threshold } = this.#terms
    const refuse = (message: string): never => {
      throw new CodedError('UPGRADE_REFUSED', message)
    }
    if (!threshold) refuse('This workload allows no upgrade, as its fleet.approvals is false.')
    if (to === workloadId) refuse(`${to} is this workload itself, which needs no approval.`)
    if (this.all.some((each) => each.to === to && each.signature === signature)) return false
    const operator = recoverSigner(upgradeStatement(workloadId, to), fromHex(signature))
    if (!operator || !operators.includes(operator))
      return refuse(`The approval is signed by ${operator ?? 'nobody'}; the operators are: ${operators.join(', ')}.`)
    const own = this.all.filter((each) => each.operator === operator)
    if (own.some((each) => each.to === to)) return false
    if (own.length >= FLEET_LIMITS.approvals)
      refuse(`${operator} has the limit of ${FLEET_LIMITS.approvals} approvals.`)
    this.all.push({ to, signature, operator })
    return true
  }
}
