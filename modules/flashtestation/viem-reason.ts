import { fieldOf, reasonOf } from 'redoubt/module'

/** What went wrong, without viem's own message, which would quote a URL that may hold a token. */
export function viemReason(error: unknown): string {
  return reasonOf(fieldOf(error, 'details') ?? fieldOf(error, 'shortMessage') ?? error)
}
