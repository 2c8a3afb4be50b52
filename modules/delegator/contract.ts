/**
 * What the delegator tells other modules.
 *
 * @module
 */
import { hexSchema } from 'redoubt/ethereum'
import { defineContract, type Hex, type Schema } from 'redoubt/module'
import * as z from 'zod'

/**
 * The names of the services in `delegatorContract`.
 *
 * @deprecated Use `delegatorContract` with `clientOf`.
 */
export const SERVICES = ['delegations'] as const

/**
 * A slot that one of the operator's validators has handed to a gateway.
 *
 * @deprecated Use `Delegation` from `redoubt/ethereum`.
 */
export type DelegatedSlot = {
  readonly proposer: Hex
  readonly delegate: Hex
  readonly committer: Hex
  readonly slot: number
  readonly metadata: Hex
}

const delegatedSlot = z.object({
  proposer: hexSchema(48),
  delegate: hexSchema(48),
  committer: hexSchema(20),
  slot: z.int().min(0),
  metadata: hexSchema(),
})

/**
 * The delegator's services.
 *
 * @example
 * const delegator = clientOf(delegatorContract, context.bus, 'delegator')
 * for await (const { slot, delegate } of delegator.delegations()) context.log.info('Delegated', { slot, delegate })
 */
export const delegatorContract = defineContract({
  /** Those to come, and then each new one, before any relay has it. */
  delegations: { items: delegatedSlot as Schema<DelegatedSlot, DelegatedSlot> },
})
