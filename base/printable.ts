/**
 * Control characters, line and paragraph separators, the marks that reorder or hide text, and halves of surrogate
 * pairs. The joiners U+200C and U+200D stay, as Persian words and emoji need them.
 */
const UNPRINTABLE =
  /[\p{Cc}\p{Cs}\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\ufeff\ufff9-\ufffb\u{e0000}-\u{e007f}]/gu

const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`

/**
 * Text from outside, made safe for a terminal: whatever could move the cursor, forge a line or disguise a word is
 * written as `\uXXXX`. That is JSON's own form, so JSON text keeps its meaning. Characters in `keep` stay as they are.
 *
 * @example
 * process.stderr.write(printable(`${JSON.stringify(record)}\n`, '\n'))
 */
export function printable(text: string, keep = ''): string {
  return text.replace(UNPRINTABLE, (found) => (keep.includes(found) ? found : found.split('').map(escapeUnit).join('')))
}
