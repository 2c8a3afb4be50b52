import { type ParsedLog, parseModuleLog } from '../../attestation/module-log.js'
import { CodedError } from '../../base/coded-error.js'
import { Malformed } from '../../base/malformed.js'
import { readUserFile } from '../../base/read-file.js'
import { lastFileOf } from '../formats/cpio.js'
import { type EifSection, isEif, partsOf, readEif } from '../formats/eif.js'
import { isPe } from '../formats/pe.js'
import { readUki, type Uki } from '../formats/uki.js'
import { type Description, PATHS, readDescription } from '../init/description.js'
import { findImage } from './folder.js'

const MAX_IMAGE_BYTES = 2 ** 31 - 1

export type Image = {
  readonly file: string
  readonly bytes: Buffer
  readonly commandLine: string
  /** Undefined in an image that Redoubt did not build. */
  readonly own: ({ readonly description: Description } & ParsedLog) | undefined
} & ({ readonly uki: Uki } | { readonly eif: readonly EifSection[] })

/** Runs a parser, and turns its complaint into an error that names the file. */
export function parsing<Result>(subject: string, code: string, parse: () => Result): Result {
  try {
    return parse()
  } catch (error) {
    throw error instanceof Malformed ? new CodedError(code, `${subject} cannot be used: ${error.message}.`) : error
  }
}

function ownIn(initrd: Buffer | undefined): Image['own'] {
  const bytes = initrd && lastFileOf(initrd, PATHS.description.slice(1))
  const description = bytes && readDescription(bytes)
  return description && { description, ...parseModuleLog(description.moduleLog) }
}

/** Everything comes from the measured bytes, and nothing from the files beside them. */
export async function readImage(path: string): Promise<Image> {
  const file = await findImage(path)
  const bytes = await readUserFile(file, 'image', MAX_IMAGE_BYTES)
  return parsing(file, 'IMAGE_INVALID', () => {
    if (isEif(bytes)) {
      const eif = readEif(bytes)
      const commandLine = String(partsOf(eif, 'commandLine')[0])
      return { file, bytes, eif, commandLine, own: ownIn(partsOf(eif, 'ramdisk').at(-1)) }
    }
    if (!isPe(bytes))
      throw new Malformed('it is neither a UKI nor an EIF. For a disk, name the .efi file that it boots')
    const uki = readUki(bytes)
    return { file, bytes, uki, commandLine: uki.commandLine, own: ownIn(uki.initrd) }
  })
}
