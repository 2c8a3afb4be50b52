import { CodedError, messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { decodeText } from '../../../base/text.js'
import { bytecodeIn } from '../../../modules/builder/assertions/settings.js'
import { MAX_MANIFEST_BYTES } from '../../../runtime/plan/manifest/read.js'

export async function readBytecode(file: string): Promise<string> {
  const text = decodeText(await readUserFile(file, 'bytecode file', MAX_MANIFEST_BYTES), file)
  try {
    return bytecodeIn(text)
  } catch (error) {
    throw new CodedError('BYTECODE_INVALID', `${file} ${messageOf(error)}.`)
  }
}
