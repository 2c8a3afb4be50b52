// RFC 7468, read strictly: apart from line ends, one list of certificates has one spelling.
import { Malformed } from '../../base/malformed.js'

const MAX_PEM_LENGTH = 32 * 1024
const BEGIN = '-----BEGIN CERTIFICATE-----'
const END = '-----END CERTIFICATE-----'

/** The base64 of each certificate, without line ends. */
export function splitPem(text: string): string[] {
  if (text.length > MAX_PEM_LENGTH) throw new Malformed(`it is longer than the limit of ${MAX_PEM_LENGTH} bytes`)
  const blocks = text.replace(/[\r\n]/g, '').split(END)
  if (blocks.pop() !== '' || blocks.length === 0 || !blocks.every((block) => block.startsWith(BEGIN))) {
    throw new Malformed('it is not a list of PEM certificates')
  }
  return blocks.map((block) => block.slice(BEGIN.length))
}

export function decodePemBlock(base64: string): Buffer {
  const der = Buffer.from(base64, 'base64')
  // Node skips foreign characters and ignores the spare bits of the last digit.
  if (der.toString('base64') !== base64) throw new Malformed('a certificate is not in canonical base64')
  return der
}

export function toPem(...certificates: Buffer[]): string {
  return certificates.map((der) => `${BEGIN}\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}${END}\n`).join('')
}
