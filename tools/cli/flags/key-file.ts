import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { secretText } from '../../../runtime/provisioning/secret-text.js'

const MAX_BYTES = 4096

/** A private key, from the file that a flag names or else from a variable. */
export async function readKeyFlag(file: string | undefined, flag: string, variable: string): Promise<string> {
  // Reporting it as a missing file would print it.
  if (/^(0x)?[0-9a-f]{64}$/i.test(file ?? '')) {
    throw new CodedError('USAGE', `${flag} takes a file, because other users of this machine can see arguments.`)
  }
  const key =
    file === undefined ? process.env[variable] : secretText(await readUserFile(file, 'key file', MAX_BYTES), file)
  if (!key) throw new CodedError('USAGE', `Give a private key: ${flag} <file>, or ${variable}.`)
  return key
}
