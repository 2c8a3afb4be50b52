/** A node's or a relay's words, without the hashes, addresses and amounts by which they could name an order. */
export function redactOrders(text: string): string {
  return text.replace(/(0x)?[0-9a-f]{8,}|(?<=(tx|state|have|want|nonce):? )\d+/gi, '…')
}
