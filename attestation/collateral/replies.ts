// Intel's own replies, as a PCCS passes them on and as people save them, put together into one set of collateral.

import { asBuffer, parseHex } from '../../base/bytes.js'
import { isRecord } from '../../base/fields.js'
import { Malformed, parseJson } from '../../base/malformed.js'
import { textOf } from '../../base/text.js'
import { parseCertificate } from '../x509/certificate.js'
import { parseCrl } from '../x509/crl.js'
import { toPem } from '../x509/pem.js'

const DOCUMENTS = { tcbInfo: 'tcb_info', enclaveIdentity: 'qe_identity' } as const
const DER_SEQUENCE = 0x30

/**
 * Sorts files by what they hold, under the field names of the single-file form: either JSON reply, either CRL as DER,
 * PEM or hex, and the issuer chains as PEM or in the headers that `curl -i` saves.
 */
export function assembleReplies(files: readonly (Uint8Array | string)[]): Record<string, string> {
  const fields: Record<string, string> = {}
  const put = (name: string, value: string): void => {
    if ((fields[name] ?? value) !== value) throw new Malformed(`two of the files give a different ${name}`)
    fields[name] = value
  }
  const parts = files.flatMap((file) => splitHeaders(typeof file === 'string' ? Buffer.from(file) : asBuffer(file)))
  const crls: Buffer[] = []
  const rootNames: Buffer[] = []
  for (const part of parts) {
    const text = isDer(part) ? undefined : textOf(part, 'a file').trim()
    const crl = text === undefined ? part : (parseHex(text) ?? pemBlocks(text, 'X509 CRL')[0])
    if (crl) {
      if (crl.length > 0) crls.push(crl)
    } else if (text?.startsWith('{')) for (const [name, value] of readSignedReply(text)) put(name, value)
    else {
      for (const chain of chainsIn(text ?? '')) {
        const [leaf, root] = chain.map(parseCertificate)
        if (root) rootNames.push(root.subject)
        const names = leaf?.caDepth === undefined ? ['tcb_info', 'qe_identity'] : ['pck_crl']
        for (const name of names) put(`${name}_issuer_chain`, toPem(...chain))
      }
    }
  }
  for (const crl of crls) {
    const { issuer } = parseCrl(crl)
    const isRoots = rootNames.some((name) => name.equals(issuer)) || issuer.includes('Root CA')
    put(isRoots ? 'root_ca_crl' : 'pck_crl', crl.toString('hex'))
  }
  return fields
}

/** A sequence with a long length. In text, the second byte would be ASCII. */
function isDer(bytes: Buffer): boolean {
  return bytes[0] === DER_SEQUENCE && (bytes[1] ?? 0) > 0x80
}

function splitHeaders(file: Buffer): Buffer[] {
  if (file.toString('latin1', 0, 5) !== 'HTTP/') return [file]
  const end = /\r?\n\r?\n/.exec(file.toString('latin1'))
  return end ? [file.subarray(0, end.index), ...splitHeaders(file.subarray(end.index + end[0].length))] : [file]
}

function pemBlocks(text: string, label: string): Buffer[] {
  const pattern = new RegExp(`-----BEGIN ${label}-----([A-Za-z0-9+/=\\s]+)-----END`, 'g')
  return [...text.matchAll(pattern)].map(([, base64 = '']) => Buffer.from(base64, 'base64'))
}

/** Each chain is a signer and the root. In a header it is URL-encoded. */
function chainsIn(text: string): Buffer[][] {
  const decoded = text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
  const certificates = pemBlocks(decoded, 'CERTIFICATE')
  return certificates.flatMap((_, at) => (at % 2 === 1 ? [certificates.slice(at - 1, at + 1)] : []))
}

/** The signature covers the inner object's exact text. One that was indented since has had only white space added. */
function readSignedReply(text: string): [string, string][] {
  const json = parseJson(text)
  const reply = isRecord(json) ? json : {}
  const [key, field] = Object.entries(DOCUMENTS).find(([name]) => name in reply) ?? []
  if (!key || !field || typeof reply.signature !== 'string') {
    throw new Malformed('a JSON file has neither tcbInfo nor enclaveIdentity, with a signature')
  }
  const exact = text.slice(text.indexOf('{', text.indexOf(`"${key}"`)), text.lastIndexOf('}', text.length - 2) + 1)
  return [
    [field, exact.includes('\n') ? JSON.stringify(reply[key]) : exact],
    [`${field}_signature`, reply.signature],
  ]
}
