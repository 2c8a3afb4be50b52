import { CodedError } from './coded-error.js'

/**
 * Decodes a text file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark, with any
 * line ends. Anything else is refused rather than guessed at. `name` says in the error which file it was.
 */
export function decodeText(bytes: Uint8Array, name: string): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n')
  } catch {
    throw new CodedError('TEXT_ENCODING', `${name} is neither UTF-8 nor UTF-16 text. Save it as UTF-8.`)
  }
}

function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be'
  return 'utf-8'
}

/** Text that a caller gave either as a string or as a file's bytes. */
export function textOf(input: string | Uint8Array, name: string): string {
  return typeof input === 'string' ? input.replace(/^\uFEFF/, '') : decodeText(input, name)
}
