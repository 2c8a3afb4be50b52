/** Control characters, the marks that reorder or hide text, halves of surrogate pairs, and Unicode's own line ends. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu
const SHORT_FORMS: Readonly<Record<string, string>> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

function escapeUnit(unit: string): string {
  return SHORT_FORMS[unit] ?? `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`
}

/**
 * Text from outside, made safe for a terminal: whatever could move the cursor, forge a line or disguise a word is
 * written as in JSON, such as `\u001b`. So a line of JSON keeps its meaning. Characters in `keep` stay as they are.
 *
 * @example
 * process.stderr.write(escapeControls(`${JSON.stringify(record)}\n`, '\n'))
 */
export function escapeControls(text: string, keep = ''): string {
  return text.replace(UNPRINTABLE, (found) => (keep.includes(found) ? found : found.split('').map(escapeUnit).join('')))
}
