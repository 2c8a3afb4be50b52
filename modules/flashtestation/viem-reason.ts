/** What went wrong, without viem's own message, which would quote a URL that may hold a token. */
export function viemReason(error: unknown): string {
  const { details, shortMessage, message } = Object(error)
  return String(details ?? shortMessage ?? message).slice(0, 300)
}
