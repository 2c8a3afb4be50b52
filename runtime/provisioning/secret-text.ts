import { decodeText } from '../../base/text.js'

/** A secret as text. Editors and `echo` add a byte-order mark or a final line end that is no part of it. */
export function secretText(value: Uint8Array, name: string): string {
  return decodeText(value, `The secret "${name}"`).replace(/\n+$/, '')
}
