import { dirname, resolve } from 'node:path'
import * as z from 'zod'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkAgainst, formatPath } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'

export const LOCK_FILE = 'redoubt.lock'
const FORMAT = 1
const MAX_LOCK_BYTES = 2 ** 20

const hash = z
  .string()
  .toLowerCase()
  .regex(/^(sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$/, 'must be "sha256:" or "sha512:", and then the hash in hex')
const word = z.string().regex(/^[\w@][\w@/.+~:-]{0,255}$/, 'has characters that no package has')

const pinSchema = z.discriminatedUnion(
  'source',
  [
    z.strictObject({
      source: z.literal('debian'),
      name: word,
      version: word,
      archive: z.enum(['debian', 'debian-security']),
      path: word.refine((path) => path.startsWith('pool/') && !path.includes('..'), 'must lie in pool/'),
      hash,
    }),
    z.strictObject({ source: z.literal('npm'), name: word, version: word, hash }),
    z.strictObject({ source: z.literal('file'), path: z.string().min(1), hash }),
  ],
  'must be "debian", "npm" or "file"',
)
const pins = z.array(pinSchema).min(1).max(64)
const lockSchema = z.strictObject({
  format: z.literal(FORMAT, `is not ${FORMAT}, the one that this release reads`),
  kernel: pins,
  stub: pins,
  node: pins,
  libraries: pins,
})

/** One input: a Debian package, an npm package, or a file whose path starts from the lock file's folder. */
export type Pin = z.output<typeof pinSchema>
export type Lock = z.output<typeof lockSchema>
export const ROLES = ['kernel', 'stub', 'node', 'libraries'] as const

export function nameOf(pin: Pin): string {
  return pin.source === 'file' ? (pin.path.split(/[/\\]/).at(-1) ?? '') : `${pin.name} ${pin.version}`
}

export function withPins(lock: Lock, change: (pin: Pin) => Pin): Lock {
  return { ...lock, ...Object.fromEntries(ROLES.map((role) => [role, lock[role].map(change)])) }
}

export function withPaths(lock: Lock, change: (path: string) => string): Lock {
  return withPins(lock, (pin) => (pin.source === 'file' ? { ...pin, path: change(pin.path) } : pin))
}

/** With its files' paths made absolute. */
export async function readLock(file: string): Promise<Lock> {
  const invalid = (finding: string): CodedError =>
    new CodedError('LOCK_INVALID', `${file}: ${finding}. Mend it, or delete it and run \`redoubt image lock\`.`)
  const text = decodeText(await readUserFile(file, 'lock file', MAX_LOCK_BYTES), file)
  let json: unknown
  try {
    json = JSON.parse(text)
  } catch (error) {
    throw invalid(`it is not JSON (${messageOf(error)})`)
  }
  const { value, problems } = checkAgainst(lockSchema, json)
  if (!value) throw invalid(`${formatPath(problems[0]?.path ?? []) || 'it'} ${problems[0]?.message}`)
  return withPaths(value, (path) => resolve(dirname(file), path))
}

/** Parsed first, so that keys come in one order. */
export function formatLock(lock: Lock): string {
  return `${JSON.stringify(lockSchema.parse(lock), undefined, 2)}\n`
}
