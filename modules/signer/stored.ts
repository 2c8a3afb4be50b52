import { hash } from 'node:crypto'
import { CodedError, codeOf, messageOf, storedValues } from 'redoubt/module'

/** The format of every value in the signer's store. docs/signer.md lists them. */
export const FORMAT = 1

/** What belongs to the validator keys, and goes where they go. */
export const PREFIXES = {
  delegations: 'delegations/',
  nonce: 'nonce/',
  proxy: 'proxy/',
  generated: 'generated/',
} as const

export const { read: readStored, list: listStored } = storedValues('signer', FORMAT)

/** Stands for a text of any length in a store key, or for a secret. */
export function digestOf(text: string): string {
  return hash('sha256', text)
}

/** Says what an operator can do about a full store. */
export function explainFull(error: unknown): unknown {
  if (codeOf(error) !== 'STORE_FULL') return error
  const cause = messageOf(error).replace(/ Delete entries first\.$/, '')
  return new CodedError('STORE_FULL', `${cause} Nothing was signed. Lower record_entries, or raise store.quota.`)
}
