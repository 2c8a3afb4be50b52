import { CodedError } from '../../../base/coded-error.js'
import { isRecord } from '../../../base/fields.js'
import { readUserFile } from '../../../base/read-file.js'
import { decodeText } from '../../../base/text.js'

const MAX_BYTES = 2 ** 20

/** The error leaves out the parser's message, which would quote a file that may be secret. */
export async function readJsonObject(path: string, what: string): Promise<Record<string, unknown>> {
  const text = decodeText(await readUserFile(path, what, MAX_BYTES), path)
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    value = undefined
  }
  if (isRecord(value)) return value
  throw new CodedError('FILE_INVALID', `The ${what} ${path} is not a JSON object.`)
}
