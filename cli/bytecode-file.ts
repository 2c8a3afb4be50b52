import { CodedError, messageOf } from '../attestation/coded-error.js'
import { decodeText } from '../attestation/text.js'
import { bytecodeIn } from '../modules/builder/assertions/settings.js'
import { MAX_MANIFEST_BYTES } from '../runtime/manifest/read.js'
import { readUserFile } from '../runtime/read-file.js'

export async function readBytecode(file: string): Promise<string> {
  const text = decodeText(await readUserFile(file, 'bytecode file', MAX_MANIFEST_BYTES), file)
  try {
    return bytecodeIn(text)
  } catch (error) {
    throw new CodedError('BYTECODE_INVALID', `${file} ${messageOf(error)}.`)
  }
}
