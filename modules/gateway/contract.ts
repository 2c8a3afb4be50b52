/**
 * What the gateway tells its users and other modules.
 *
 * @module
 */
import { recordsContract } from 'redoubt/archive'
import { hexSchema } from 'redoubt/ethereum'
import { defineContract, type Hex, type Schema } from 'redoubt/module'
import * as z from 'zod'
import { identitySchema } from './identity.js'

/**
 * The names of the services in `gatewayContract`.
 *
 * @deprecated Use `gatewayContract` with `clientOf`.
 */
export const SERVICES = ['identity', 'promises', 'inquiries', 'answer', 'records'] as const

/** The gateway's public keys, and its chain. */
export type GatewayIdentity = {
  /** The BLS key that signs constraints. */
  readonly delegate: Hex
  /** The address that signs commitments. */
  readonly committer: Hex
  /** As a module's `chain` setting takes it. */
  readonly chain: {
    readonly chain_id: number
    readonly genesis_fork_version: Hex
    readonly genesis_time_secs: number
    readonly slot_time_secs: number
  }
}

/**
 * The constraint that a commitment will become.
 *
 * @deprecated It is for the built-in modules. Use `connectGateway` from `redoubt/commitments`.
 */
export type GatewayPromise = { readonly type: number; readonly payload: Hex }

/**
 * How would these run, in order, after the head? With `isClosing` they have been promised already.
 *
 * @deprecated It is for the built-in modules. Use `connectGateway` from `redoubt/commitments`.
 */
export type Inquiry = { readonly id: number; readonly promises: readonly GatewayPromise[]; readonly isClosing: boolean }
/**
 * Either continues the sentence "The transaction …".
 *
 * @deprecated It is for the built-in modules. Use `connectGateway` from `redoubt/commitments`.
 */
export type Finding = { readonly invalid?: string | undefined; readonly violation?: string | undefined }
/**
 * One finding for each promise, or undefined if the builder cannot say.
 *
 * @deprecated It is for the built-in modules. Use `connectGateway` from `redoubt/commitments`.
 */
export type Answer = { readonly id: number; readonly findings: readonly Finding[] | undefined }

/** The `data.code` of a refusal. */
export type RefusalCode =
  | 'REQUEST_INVALID'
  | 'SLOT_PAST'
  | 'SLOT_CLOSED'
  | 'SLOT_UNDELEGATED'
  | 'SLOT_FULL'
  | 'INDEX_TAKEN'
  | 'NONCE_CONFLICT'
  | 'BALANCE_TOO_LOW'
  | 'FEE_TOO_LOW'
  | 'SENDER_HAS_CODE'
  | 'ASSERTION_FAILED'
  | 'COMMITMENT_UNKNOWN'
  | 'GATEWAY_UNAVAILABLE'

const promise = z.object({ type: z.int(), payload: hexSchema() })
const inquiry = z.object({ id: z.int(), promises: z.array(promise), isClosing: z.boolean() })
const finding = z.object({ invalid: z.string().optional(), violation: z.string().optional() })
const answer = z
  .object({ id: z.number(), findings: z.array(finding).nullish() })
  .transform(({ id, findings }) => ({ id, findings: findings ?? undefined }))

/**
 * The gateway's services.
 *
 * @example
 * const gateway = clientOf(gatewayContract, context.bus, 'gateway')
 * for await (const { type, payload } of gateway.promises()) context.log.info('Promised', { type, payload })
 */
export const gatewayContract = defineContract({
  identity: { reply: identitySchema as Schema<GatewayIdentity, GatewayIdentity> },
  /** Those that are open, and then each new one. */
  promises: { items: promise as Schema<GatewayPromise, GatewayPromise> },
  /** For a builder with assertions, which calls `answer` for each. */
  inquiries: { items: inquiry as Schema<Inquiry, Inquiry> },
  answer: { request: answer as Schema<Answer, Answer> },
  ...recordsContract,
})
