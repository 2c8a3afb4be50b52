// Tells a failure of the execution node from an order's own.
import { codeOf, messageOf } from 'redoubt/module'

const CODES: readonly unknown[] = ['NODE_UNAVAILABLE', 'NODE_REFUSED', 'REPLY_INVALID']

export const isNodeFailure = (error: unknown): boolean => CODES.includes(codeOf(error))

/** geth seals only on its head, and has no code for this refusal. It is routine once the slot's block has come. */
export const hasHeadMoved = (error: unknown): boolean => messageOf(error).includes('not current head')
