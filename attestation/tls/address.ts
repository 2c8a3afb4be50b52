import { isIPv4, isIPv6 } from 'node:net'

/** The 4 or 16 bytes of an IP address. Undefined for anything else. */
export function addressBytes(text: string): Buffer | undefined {
  if (isIPv4(text)) return Buffer.from(text.split('.').map(Number))
  const address = text.replace(/^\[(.*)\]$/, '$1').replace(/%.*/, '')
  if (!isIPv6(address)) return undefined
  // The URL parser rewrites a dotted tail as two groups.
  const [head = [], tail = []] = new URL(`https://[${address}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => (half ? half.split(':') : []))
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill(''), ...tail]
  return Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex')
}

/** Who a peer counts as for limits. One IPv6 subscriber has a whole /64 to pick addresses from. */
export function sourceOf(remoteAddress = 'local'): string {
  const bytes = addressBytes(remoteAddress)
  if (bytes?.length !== 16) return remoteAddress
  const isMappedIPv4 = bytes.toString('hex', 0, 12) === `${'00'.repeat(10)}ffff`
  return isMappedIPv4 ? bytes.subarray(12).join('.') : `${bytes.toString('hex', 0, 8)}/64`
}
